//! What to do about Indeed's reply: pass it on, replace the token, or replace it and send the call once more.

use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};

use super::forward::Forward;
use super::graphql::{self, Complaint};
use super::reply::ReplyBody;
use crate::base::Moment;
use crate::indeed::retry_after;
use crate::tokens::Token;
use crate::web::Problem;

/// `FORBIDDEN` can mean an expired token, but mostly means something that no new token mends.
const FORBIDDEN_INTERVAL: Duration = Duration::from_secs(300);
/// A reply that is passed on waits this long for the new token, so that the caller's own retry finds it.
const COURTESY_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rejection {
    /// HTTP 401: the call was not applied (RFC 9110 section 15.5.2).
    Unauthorized,
    GraphQl(Complaint),
}

impl Forward<'_> {
    pub async fn with_replay(mut self) -> Result<Response<ReplyBody>, Problem> {
        let mut token = self.token(self.call.started).await?;
        let mut response = self.send(&mut token).await?;
        match self.judge(&mut response).await {
            None => Ok(response),
            Some(rejection) => Box::pin(self.recover(rejection, &token, response)).await,
        }
    }

    async fn judge(&mut self, response: &mut Response<ReplyBody>) -> Option<Rejection> {
        match response.status() {
            StatusCode::UNAUTHORIZED => Some(Rejection::Unauthorized),
            StatusCode::TOO_MANY_REQUESTS => {
                self.proxy.throttle.pause(
                    self.key.app(),
                    self.target.api(),
                    retry_after(response.headers())?,
                );
                None
            }
            StatusCode::OK if self.target.api() == "graphql" => {
                let errors = graphql::errors_in(response).await?;
                self.proxy.metrics.count_graphql(self.key.app(), &errors.codes);
                errors.complaint().map(Rejection::GraphQl)
            }
            _ => None,
        }
    }

    async fn recover(
        &mut self,
        rejection: Rejection,
        rejected: &Arc<Token>,
        response: Response<ReplyBody>,
    ) -> Result<Response<ReplyBody>, Problem> {
        let (tokens, interval) = (&self.proxy.tokens, self.proxy.settings.tokens.replace_interval);
        let (interval, replayable) = match rejection {
            Rejection::Unauthorized => (interval, self.upload.can_rewind()),
            // Indeed does not say that a mutation which ends in this error did not run.
            Rejection::GraphQl(Complaint::Unauthenticated) => {
                (interval, self.upload.whole().is_some_and(|body| graphql::is_query(self.head.parts, &body)))
            }
            Rejection::GraphQl(Complaint::Forbidden) => (FORBIDDEN_INTERVAL, false),
        };
        let began = Moment::now();
        if !replayable {
            let _ = tokio::time::timeout(COURTESY_WAIT, tokens.replace(rejected, interval)).await;
            self.call.waited_for_token(began);
            return Ok(response);
        }
        let replacement = tokens.replace(rejected, interval).await;
        self.call.waited_for_token(began);
        let Some(mut token) = replacement.map_err(|failure| Problem::no_token(failure, self.key))? else {
            return Ok(response);
        };
        self.upload.abandon(response);
        self.call.replayed = true;
        self.proxy.metrics.replayed.inc();
        let mut response = self.send(&mut token).await?;
        // Still counted and still heeded if it is a 429, but a second rejection goes to the caller.
        if self.judge(&mut response).await.is_none() && response.status().is_success() {
            token.mark_helpful();
        }
        Ok(response)
    }
}
