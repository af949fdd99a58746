//! The made-up clients and users that every sandbox starts with. Their ids never change.

use serde::Serialize;

use super::directory::{Client, Employer, Employers, Flow, User};

pub(super) const CONFIDENTIAL_CLIENT: &str = "sandbox-confidential";

const EMPLOYERS: [(&str, &str); 5] = [
    ("a11ce0000000000000000000000000e1", "Moon Cheese Creamery"),
    ("b22ce0000000000000000000000000e2", "Upside-Down Umbrella Works"),
    ("c33ce0000000000000000000000000e3", "Clockwork Penguin Freight"),
    ("d44ce0000000000000000000000000e4", "Invisible Ladder Supply"),
    ("e55ce0000000000000000000000000e5", "Square Wheel Cycles"),
];

#[derive(Clone, Debug, Serialize)]
pub(crate) struct SampleClients {
    /// The authorization-code flow, with a secret.
    pub(crate) confidential: Client,
    /// The authorization-code flow, with PKCE and no secret.
    pub(crate) public: Client,
    pub(crate) client_credentials: Client,
}

pub(super) fn clients() -> SampleClients {
    let confidential = Client {
        id: CONFIDENTIAL_CLIENT.into(),
        name: "Sample Hiring App".into(),
        secret: Some("sandbox-secret-for-the-code-flow".into()),
        flows: vec![Flow::AuthorizationCode],
        redirect_urls: vec!["http://localhost:7483/callback".into()],
        employers: Employers::default(),
    };
    let public = Client {
        id: "sandbox-public".into(),
        name: "Sample Desktop App".into(),
        secret: None,
        ..confidential.clone()
    };
    let client_credentials = Client {
        id: "sandbox-service".into(),
        name: "Sample Job Feed".into(),
        secret: Some("sandbox-secret-for-the-service".into()),
        flows: vec![Flow::ClientCredentials],
        redirect_urls: Vec::new(),
        employers: employers(&EMPLOYERS[..2]),
    };
    SampleClients { confidential, public, client_credentials }
}

/// A user with three employers, one with two others, and one with none.
pub(super) fn users() -> Vec<User> {
    let user = |sub: &str, email: &str, of| User {
        sub: sub.into(),
        email: email.into(),
        email_verified: true,
        employers: employers(of),
    };
    vec![
        user("1a00000000000001", "recruiter@example.com", &EMPLOYERS[..3]),
        user("2b00000000000002", "hiring-manager@example.com", &EMPLOYERS[3..]),
        user("3c00000000000003", "newcomer@example.com", &[]),
    ]
}

fn employers(rows: &[(&str, &str)]) -> Employers {
    rows.iter().map(|&(id, name)| Employer { id: id.into(), name: name.into() }).collect()
}
