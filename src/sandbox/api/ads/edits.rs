//! The routes that create and change campaigns.

use serde::Deserialize;
use serde_json::json;

use super::envelope::{Failure, Outcome, Success};
use super::request::Request;
use crate::sandbox::accounts::{Budget, Campaign, Status};
use crate::sandbox::record::clip;

/// Indeed takes more fields, which the sandbox ignores.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
struct Edit {
    name: Option<String>,
    status: Option<Status>,
    tracking_token: Option<String>,
    budget_monthly_limit: Option<f64>,
    budget_onetime_limit: Option<f64>,
}

impl Edit {
    fn read(request: &Request) -> Result<Self, Failure> {
        let edit: Self = serde_json::from_slice(&request.call.body).map_err(|error| {
            Failure::invalid(clip(&format!("The body is not a campaign in JSON: {error}.")))
        })?;
        match (edit.budget_monthly_limit, edit.budget_onetime_limit) {
            (Some(_), Some(_)) => {
                Err(Failure::invalid("Give budgetMonthlyLimit or budgetOnetimeLimit, not both."))
            }
            (Some(limit), _) | (_, Some(limit)) if limit <= 0.0 => {
                Err(Failure::invalid("A budget must be above 0."))
            }
            _ => Ok(edit),
        }
    }

    fn apply(self, campaign: &mut Campaign) {
        if let Some(name) = self.name {
            campaign.name = clip(&name);
        }
        if let Some(token) = self.tracking_token {
            campaign.tracking_token = clip(&token);
        }
        campaign.status = self.status.unwrap_or(campaign.status);
        let budget =
            self.budget_monthly_limit.map(Budget::Monthly).or(self.budget_onetime_limit.map(Budget::OneTime));
        campaign.budget = budget.unwrap_or(campaign.budget);
    }
}

pub(super) fn create(request: &Request) -> Outcome {
    let mut edit = Edit::read(request)?;
    let name = edit.name.take().ok_or_else(|| Failure::invalid("A campaign needs a name."))?;
    let mut campaign = Campaign::new(clip(&name), request.today);
    edit.apply(&mut campaign);
    let data = json!({ "campaignId": campaign.id });
    let mut state = request.world.state();
    state.record.counters.campaigns_created += 1;
    state.accounts.change(request.bearer, |account| account.add_campaign(campaign));
    Ok(Success::Created(data))
}

pub(super) fn update(request: &Request) -> Outcome {
    let edit = Edit::read(request)?;
    request.world.state().accounts.change(request.bearer, |account| {
        let index = request.campaign_index(account)?;
        edit.apply(&mut account.campaigns[index]);
        Ok(Success::Data(json!({ "campaignId": request.id })))
    })
}
