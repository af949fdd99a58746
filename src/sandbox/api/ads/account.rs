//! The routes about the advertiser: its account, its subaccounts and its use of the API.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::envelope::{Failure, Outcome, Success};
use super::request::Request;
use super::traffic::CURRENCY;
use crate::sandbox::calendar::Day;
use crate::sandbox::directory::Employer;

const PRICE_PER_CALL: u64 = 3;
const DEFAULT_FIELDS: &str = "id,employerId,email,contact,company,jobSourceList";
const MAX_SUBACCOUNTS_PER_PAGE: usize = 500;

pub(super) fn show(request: &Request) -> Outcome {
    let (bearer, state) = (request.bearer, request.world.state());
    let sources: Value = state.accounts.read(bearer, |account| {
        let names: BTreeMap<_, _> =
            account.jobs.iter().map(|job| (&job.source.name, &job.source.id)).collect();
        names.into_iter().map(|(name, id)| json!({ "id": id, "siteName": name })).collect()
    });
    let user = bearer.user.as_ref().and_then(|sub| state.directory.user(sub));
    let all = json!({
        "id": bearer.employer_id().or(bearer.user.as_deref()).unwrap_or(&bearer.client),
        "employerId": bearer.employer_id(),
        "company": bearer.employer.as_ref().map(|employer| &employer.name),
        "email": user.map_or("advertiser@example.com", |user| &user.email),
        "contact": "Sample Contact",
        "jobSourceList": sources,
        "billingActive": true,
        "currencyCode": CURRENCY,
    });
    let field = |name: &str| match all.get(name) {
        Some(value) => Ok((name.to_owned(), value.clone())),
        None => {
            Err(Failure::invalid(format!("fields may name {DEFAULT_FIELDS},billingActive,currencyCode.")))
        }
    };
    let wanted = request.params.get("fields").unwrap_or(DEFAULT_FIELDS).split(',').map(str::trim);
    wanted.map(field).collect::<Result<_, _>>().map(Success::Data)
}

pub(super) fn subaccounts(request: &Request) -> Outcome {
    if request.bearer.employer.is_some() {
        return Err(Failure::invalid("This needs an access token with no employer."));
    }
    let per_page = request.per_page(MAX_SUBACCOUNTS_PER_PAGE, MAX_SUBACCOUNTS_PER_PAGE)?;
    let directory = &request.world.state().directory;
    let employers = match &request.bearer.user {
        Some(sub) => directory.user(sub).map(|user| &user.employers[..]),
        None => directory.client(&request.bearer.client).map(|client| &client.employers[..]),
    };
    let entry = |employer: &Employer| json!({ "employerId": employer.id, "company": employer.name });
    let data = |page: &[Employer]| json!({ "subaccounts": page.iter().map(entry).collect::<Value>() });
    request.page(employers.unwrap_or_default(), per_page, |employer| employer.id.clone(), data)
}

pub(super) fn quota_usage(request: &Request) -> Outcome {
    let day = request.params.get("monthYear").map_or(Some(request.today), |text| {
        let (month, year) = text.split_at_checked(2)?;
        Day::parse(&format!("{year}-{month}-01")).filter(|first| *first <= request.today)
    });
    let month =
        day.ok_or_else(|| Failure::invalid("monthYear must be a month that has begun, as MMyyyy."))?.month();
    let calls = request.world.state().accounts.billed(request.bearer, month.clone());
    Ok(Success::Data(json!({
        "monthYear": month,
        "apiCallCount": calls,
        "apiCallCost": calls * PRICE_PER_CALL,
        "currencyCode": CURRENCY,
    })))
}
