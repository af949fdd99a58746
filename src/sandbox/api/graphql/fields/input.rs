//! What a resolver is given, and how it reads it. Under a user's schema, any argument may be missing.

use serde_json::{Value, json};

use crate::sandbox::accounts::{Account, Details, Salary};
use crate::sandbox::api::graphql::error::Error;
use crate::sandbox::ledger::Bearer;
use crate::sandbox::world::World;

/// An object with this key answers each of its fields with that error.
pub const FAILURE_KEY: &str = "__failure";

pub(super) const MAX_JOBS_PER_CALL: usize = 500;
const MAX_DESCRIPTION_BYTES: usize = 65_000;
const MAX_DETAILS_BYTES: usize = 100_000;

pub struct Input<'a> {
    pub world: &'a World,
    pub bearer: &'a Bearer,
    pub arguments: Value,
    /// Whether the query asks for this field of the result.
    pub selects: &'a dyn Fn(&str) -> bool,
}

impl Input<'_> {
    pub(super) fn read<T>(&self, read: impl FnOnce(&Account) -> T) -> T {
        self.world.state().accounts.read(self.bearer, read)
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Account) -> T) -> T {
        self.world.state().accounts.change(self.bearer, change)
    }

    /// Handles each item of the list `input.{name}` on its own, and gives `{results}`.
    pub(super) fn each(
        &self,
        name: &str,
        mut handle: impl FnMut(&mut Account, &Value) -> Result<Value, Error>,
    ) -> Result<Value, Error> {
        let items = list(&self.arguments["input"], name, MAX_JOBS_PER_CALL)?;
        let failure = |error: Error| json!({ FAILURE_KEY: error.encode() });
        let results: Value = self.change(|account| {
            items.iter().map(|item| handle(account, item).unwrap_or_else(failure)).collect()
        });
        Ok(json!({ "results": results }))
    }
}

pub(super) fn list<'a>(parent: &'a Value, name: &str, max: usize) -> Result<&'a [Value], Error> {
    let items = parent[name].as_array().ok_or_else(|| Error::bad_input(format!("{name} is missing.")))?;
    if items.len() > max {
        return Err(Error::bad_input(format!("{name} may hold at most {max} items.")));
    }
    Ok(items)
}

/// An `ID` may come as a number.
pub(super) fn text(value: &Value) -> Option<String> {
    value.as_str().map(String::from).or_else(|| value.as_number().map(ToString::to_string))
}

pub(super) fn texts(value: &Value) -> Option<Vec<String>> {
    value.as_array().map(|items| items.iter().filter_map(text).collect())
}

/// The text `name`, if it is given. It must not be blank or longer than `max` characters.
pub(super) fn bounded(parent: &Value, name: &str, max: usize) -> Result<Option<String>, Error> {
    match text(&parent[name]) {
        Some(text) if text.trim().is_empty() || text.chars().count() > max => {
            Err(Error::bad_input(format!("{name} must have from 1 to {max} characters.")))
        }
        text => Ok(text),
    }
}

pub(super) fn required(parent: &Value, name: &str, max: usize) -> Result<String, Error> {
    bounded(parent, name, max)?.ok_or_else(|| Error::bad_input(format!("{name} is missing.")))
}

/// A code of `length` capital letters, as countries and currencies have.
pub(super) fn code(parent: &Value, name: &str, length: usize) -> Result<Option<String>, Error> {
    match &parent[name] {
        Value::Null => Ok(None),
        Value::String(code) if code.len() == length && code.bytes().all(|byte| byte.is_ascii_uppercase()) => {
            Ok(Some(code.clone()))
        }
        _ => Err(Error::bad_input(format!("{name} must be a code of {length} capital letters."))),
    }
}

pub(super) fn salary(value: &Value) -> Result<Option<Salary>, Error> {
    if value.is_null() {
        return Ok(None);
    }
    let amount = |name: &str| {
        let whole = |given: &Value| text(given)?.parse::<i64>().ok().filter(|amount| *amount >= 0);
        let invalid = || Error::bad_input(format!("{name} must be a whole number, and not negative."));
        Some(&value[name])
            .filter(|given| !given.is_null())
            .map(|given| whole(given).ok_or_else(invalid))
            .transpose()
    };
    let (minimum_minor, maximum_minor) = (amount("minimumMinor")?, amount("maximumMinor")?);
    if minimum_minor.zip(maximum_minor).is_some_and(|(minimum, maximum)| maximum < minimum) {
        return Err(Error::bad_input("maximumMinor must not be less than minimumMinor."));
    }
    Ok(Some(Salary {
        currency: code(value, "currency", 3)?,
        period: text(&value["period"]),
        minimum_minor,
        maximum_minor,
    }))
}

pub(super) fn check_size(details: &Details) -> Result<(), Error> {
    if details.description.as_ref().is_some_and(|description| description.len() > MAX_DESCRIPTION_BYTES) {
        return Err(Error::bad_input(format!("description may have at most {MAX_DESCRIPTION_BYTES} bytes.")));
    }
    if details.bytes() > MAX_DETAILS_BYTES {
        return Err(Error::bad_input(format!(
            "The sandbox keeps at most {MAX_DETAILS_BYTES} bytes of a job."
        )));
    }
    Ok(())
}

/// Where the job that an item's `sourcedPostingId` names is in the account.
pub(super) fn job_index(account: &Account, item: &Value) -> Result<usize, Error> {
    let index = text(&item["sourcedPostingId"]).and_then(|id| account.job_index(&id));
    index.ok_or_else(|| Error::new("NOT_FOUND", "This employer has no job with that sourcedPostingId."))
}
