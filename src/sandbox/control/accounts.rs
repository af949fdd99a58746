//! Control routes that add and change clients, users and employers.

use axum::extract::{Path, State};
use serde::{Deserialize, Deserializer};
use serde_json::json;

use super::wire::{Answer, Input, Shared, ok};
use crate::sandbox::directory::{Client, Employer, Employers, Flow, User};
use crate::sandbox::random;

const MAX_GENERATED_EMPLOYERS: usize = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmployerInput {
    id: Option<String>,
    name: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a number of employers to make up, or a list of {id?, name}")]
enum EmployersInput {
    Count(usize),
    List(Vec<EmployerInput>),
}

impl EmployersInput {
    fn build(self) -> Employers {
        let employer =
            |id: Option<String>, name| Employer { id: id.unwrap_or_else(|| random::hex(32)), name };
        match self {
            Self::Count(count) => {
                (1..=count).map(|n| employer(None, format!("Made-Up Company {n}"))).collect()
            }
            Self::List(list) => list.into_iter().map(|input| employer(input.id, input.name)).collect(),
        }
    }
}

fn check_size<'a>(inputs: impl IntoIterator<Item = &'a EmployersInput>) -> Result<(), String> {
    let total = inputs.into_iter().fold(0_usize, |total, input| match input {
        EmployersInput::Count(count) => total.saturating_add(*count),
        EmployersInput::List(_) => total,
    });
    if total > MAX_GENERATED_EMPLOYERS {
        return Err(format!("one request makes up at most {MAX_GENERATED_EMPLOYERS} employers"));
    }
    Ok(())
}

/// A field that is left out keeps its value.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClientInput {
    name: Option<String>,
    /// `null` makes the client public.
    #[serde(default, deserialize_with = "present")]
    secret: Option<Option<String>>,
    flows: Option<Vec<Flow>>,
    redirect_urls: Option<Vec<String>>,
    employers: Option<EmployersInput>,
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

pub(super) async fn clients(State(world): Shared) -> Answer {
    let mut clients: Vec<Client> = world.state().directory.clients().cloned().collect();
    clients.sort_by(|a, b| a.id.cmp(&b.id));
    ok(clients)
}

pub(super) async fn put_client(
    State(world): Shared,
    Path(id): Path<String>,
    Input(input): Input<ClientInput>,
) -> Answer {
    check_size(&input.employers)?;
    if input.secret == Some(Some(String::new())) {
        return Err("secret: must not be empty; null makes a public client".to_owned().into());
    }
    let employers = input.employers.map(EmployersInput::build);
    let mut state = world.state();
    let old = state.directory.client(&id).cloned().unwrap_or_else(|| Client {
        id: id.clone(),
        name: id.clone(),
        secret: Some(random::secret(24)),
        flows: vec![Flow::AuthorizationCode],
        redirect_urls: Vec::new(),
        employers: Employers::default(),
    });
    let client = Client {
        id,
        name: input.name.unwrap_or(old.name),
        secret: input.secret.unwrap_or(old.secret),
        flows: input.flows.unwrap_or(old.flows),
        redirect_urls: input.redirect_urls.unwrap_or(old.redirect_urls),
        employers: employers.unwrap_or(old.employers),
    };
    state.put_client(client.clone())?;
    drop(state);
    ok(client)
}

/// A field that is left out keeps its value.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserInput {
    sub: Option<String>,
    email: Option<String>,
    email_verified: Option<bool>,
    employers: Option<EmployersInput>,
}

pub(super) async fn users(State(world): Shared) -> Answer {
    let users = world.state().directory.users().to_vec();
    ok(users)
}

pub(super) async fn put_users(State(world): Shared, Input(inputs): Input<Vec<UserInput>>) -> Answer {
    check_size(inputs.iter().filter_map(|input| input.employers.as_ref()))?;
    let put = |input: UserInput| {
        let sub = input.sub.unwrap_or_else(|| random::hex(16));
        let employers = input.employers.map(EmployersInput::build);
        let directory = &mut world.state().directory;
        let old = directory.user(&sub).cloned().unwrap_or_else(|| User {
            sub: sub.clone(),
            email: format!("user-{sub}@example.com"),
            email_verified: true,
            employers: Employers::default(),
        });
        let user = User {
            sub,
            email: input.email.unwrap_or(old.email),
            email_verified: input.email_verified.unwrap_or(old.email_verified),
            employers: employers.unwrap_or(old.employers),
        };
        directory.put_user(user.clone());
        user
    };
    ok(inputs.into_iter().map(put).collect::<Vec<_>>())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Denial {
    user: Option<String>,
}

pub(super) async fn deny_employer(
    State(world): Shared,
    Path(id): Path<String>,
    Input(denial): Input<Denial>,
) -> Answer {
    world.state().directory.deny(id, denial.user);
    ok(json!({}))
}

pub(super) async fn allow_employer(State(world): Shared, Path(id): Path<String>) -> Answer {
    world.state().directory.allow(&id);
    ok(json!({}))
}
