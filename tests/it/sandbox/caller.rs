//! A client of the sandbox's APIs, with one access token.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::operations::{CREATE, FIND, posting};
use super::requests::{access, send, text};
use crate::harness::Sandbox;

pub struct Caller<'a> {
    sandbox: &'a Sandbox,
    client: &'a str,
    token: String,
}

/// Acts for one of the first user's employers, with every scope.
pub async fn employer_caller(sandbox: &Sandbox, employer: usize) -> Caller<'_> {
    let user = &sandbox.users[0];
    user_caller(sandbox, json!({ "user": user.sub }), &user.employers[employer].id).await
}

pub async fn user_caller<'a>(sandbox: &'a Sandbox, grant: Value, employer: &str) -> Caller<'a> {
    let token = access(sandbox, &sandbox.mint_with(grant).await.refresh_token, employer).await;
    Caller { sandbox, client: &sandbox.clients.confidential.id, token }
}

/// Has a 2-legged token. An empty `employer` is none.
pub async fn service_caller<'a>(sandbox: &'a Sandbox, scope: &str, employer: &str) -> Caller<'a> {
    let client = &sandbox.clients.client_credentials;
    let params = [("grant_type", "client_credentials"), ("scope", scope), ("employer", employer)];
    let (_, issued) = send(sandbox.token_request(client, &params)).await;
    Caller { sandbox, client: &client.id, token: text(&issued["access_token"]).into() }
}

impl Caller<'_> {
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.sandbox.http.request(method, format!("{}{path}", self.sandbox.api_url)).bearer_auth(&self.token)
    }

    /// `href` is relative to `/ads`, as Indeed's links are.
    pub async fn get(&self, href: &str) -> (u16, Value) {
        send(self.request(Method::GET, &format!("/ads{href}"))).await
    }

    /// The `data` of a Sponsored Jobs call that must succeed.
    pub async fn data(&self, href: &str) -> Value {
        let (status, mut body) = self.get(href).await;
        assert_eq!((status, &body["meta"]["errors"]), (200, &Value::Null), "{href}");
        body["data"].take()
    }

    pub async fn create_campaign(&self, campaign: Value) -> (u16, Value) {
        send(self.request(Method::POST, "/ads/v1/campaigns").json(&campaign)).await
    }

    pub fn post_graphql(&self, body: Value) -> RequestBuilder {
        self.request(Method::POST, "/graphql").header("indeed-client-id", self.client).json(&body)
    }

    /// The whole response, which must have status 200.
    pub async fn graphql(&self, query: &str, variables: Value) -> Value {
        let (status, response) =
            send(self.post_graphql(json!({ "query": query, "variables": variables }))).await;
        assert_eq!(status, 200, "{response}");
        response
    }

    /// The `data` of an operation that must succeed.
    pub async fn run(&self, query: &str, variables: Value) -> Value {
        let mut response = self.graphql(query, variables).await;
        assert_eq!(response.get("errors"), None);
        response["data"].take()
    }

    /// Returns `{sourcedPostingId, employerJobId}`.
    pub async fn create_job(&self, id: &str, title: &str) -> Value {
        let mut data = self.run(CREATE, json!({ "input": { "jobPostings": [posting(id, title)] } })).await;
        data["jobsIngest"]["createSourcedJobPostings"]["results"][0]["jobPosting"].take()
    }

    pub async fn find(&self, variables: Value) -> Value {
        self.run(FIND, variables).await["findEmployerJobsPartner"].take()
    }
}

pub fn titles(page: &Value) -> Vec<&str> {
    page["employerJobs"].as_array().unwrap().iter().map(|job| text(&job["jobData"]["title"])).collect()
}

/// The code of a GraphQL response's first error.
#[track_caller]
pub fn code_of(response: &Value) -> &str {
    response["errors"][0]["extensions"]["code"].as_str().unwrap_or("no error")
}

#[track_caller]
pub fn message_of(response: &Value) -> &str {
    response["errors"][0]["message"].as_str().unwrap_or("no error")
}

/// The status and the type of a Sponsored Jobs error.
pub fn failure_of((status, body): &(u16, Value)) -> (u16, &str) {
    (*status, body["meta"]["errors"][0]["type"].as_str().unwrap_or("no error"))
}
