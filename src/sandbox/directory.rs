//! Who exists: clients, users and their employers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

const MAX_REDIRECT_URLS: usize = 5;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Employer {
    pub(crate) id: String,
    pub(crate) name: String,
}

/// A list of employers, indexed by id and cheap to clone.
#[derive(Clone, Debug, Default)]
pub(crate) struct Employers {
    list: Arc<[Employer]>,
    index: Arc<HashMap<String, usize>>,
}

impl Employers {
    fn get(&self, id: &str) -> Option<&Employer> {
        self.list.get(*self.index.get(id)?)
    }
}

impl std::ops::Deref for Employers {
    type Target = [Employer];

    fn deref(&self) -> &[Employer] {
        &self.list
    }
}

impl FromIterator<Employer> for Employers {
    fn from_iter<I: IntoIterator<Item = Employer>>(employers: I) -> Self {
        let list: Arc<[Employer]> = employers.into_iter().collect();
        let index = list.iter().enumerate().map(|(place, employer)| (employer.id.clone(), place)).collect();
        Self { list, index: Arc::new(index) }
    }
}

impl Serialize for Employers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.list.serialize(serializer)
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct User {
    pub(crate) sub: String,
    pub(crate) email: String,
    pub(crate) email_verified: bool,
    pub(crate) employers: Employers,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Flow {
    AuthorizationCode,
    ClientCredentials,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Client {
    pub(crate) id: String,
    pub(crate) name: String,
    /// `None` for a public client.
    pub(crate) secret: Option<String>,
    pub(super) flows: Vec<Flow>,
    pub(crate) redirect_urls: Vec<String>,
    /// Whom the client may act for with its own credentials.
    pub(crate) employers: Employers,
}

#[derive(Default)]
pub(super) struct Directory {
    clients: HashMap<String, Client>,
    users: Vec<User>,
    user_index: HashMap<String, usize>,
    /// Employer ids, each with the one user it is denied to, or `None` for everyone.
    denied: HashSet<(String, Option<String>)>,
}

impl Directory {
    pub(super) fn client(&self, id: &str) -> Option<&Client> {
        self.clients.get(id)
    }

    pub(super) fn clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.values()
    }

    pub(super) fn put_client(&mut self, client: Client) -> Result<(), String> {
        if client.redirect_urls.len() > MAX_REDIRECT_URLS {
            return Err(format!("a client has at most {MAX_REDIRECT_URLS} redirect URLs"));
        }
        if let Some(bad) = client.redirect_urls.iter().find(|url| !is_redirect_url(url)) {
            return Err(format!("{bad:?} is not an http or https URL without a fragment"));
        }
        if client.secret.is_none() && client.flows.contains(&Flow::ClientCredentials) {
            return Err("a public client cannot use client_credentials".into());
        }
        self.clients.insert(client.id.clone(), client);
        Ok(())
    }

    pub(super) fn user(&self, sub: &str) -> Option<&User> {
        self.users.get(*self.user_index.get(sub)?)
    }

    pub(super) fn find_user(&self, sub_or_email: &str) -> Option<&User> {
        let by_email = || self.users.iter().find(|user| user.email.eq_ignore_ascii_case(sub_or_email));
        self.user(sub_or_email).or_else(by_email)
    }

    /// All users, oldest first.
    pub(super) fn users(&self) -> &[User] {
        &self.users
    }

    pub(super) fn put_user(&mut self, user: User) {
        match self.user_index.get(&user.sub) {
            Some(&place) => self.users[place] = user,
            None => {
                self.user_index.insert(user.sub.clone(), self.users.len());
                self.users.push(user);
            }
        }
    }

    pub(super) fn deny(&mut self, employer: String, user: Option<String>) {
        self.denied.insert((employer, user));
    }

    pub(super) fn allow(&mut self, employer: &str) {
        self.denied.retain(|(denied, _)| denied != employer);
    }

    /// The employer `id`, if the user, or without one the client itself, may act for it.
    pub(super) fn usable_employer(&self, client: &Client, user: Option<&User>, id: &str) -> Option<Employer> {
        let employer = user.map_or(&client.employers, |user| &user.employers).get(id)?;
        let denied_to = |user: Option<String>| self.denied.contains(&(id.to_owned(), user));
        (!denied_to(None) && !denied_to(user.map(|user| user.sub.clone()))).then(|| employer.clone())
    }
}

fn is_redirect_url(text: &str) -> bool {
    url::Url::parse(text)
        .is_ok_and(|url| matches!(url.scheme(), "http" | "https") && url.fragment().is_none())
}
