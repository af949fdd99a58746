//! Employer Data. Its employers are records of the caller's, apart from the accounts that tokens stand for.

use serde_json::{Value, json};

use super::input::{self, Input, bounded, required};
use crate::sandbox::api::graphql::error::Error;

const MAX_CHARS: usize = 255;

pub(super) fn patch(input: &Input) -> Result<Value, Error> {
    let patch = &input.arguments["input"];
    let key = json!([required(&patch["id"], "type", MAX_CHARS)?, required(&patch["id"], "id", MAX_CHARS)?])
        .to_string();
    let name = bounded(patch, "employerName", MAX_CHARS)?;
    let attributes = &patch["employerAttributes"];
    for list in ["countrySpecificAttributes", "localeSpecificAttributes"] {
        for entry in attributes[list].as_array().into_iter().flatten() {
            input::code(entry, "country", 2)?;
        }
    }
    let is_renamed = input.change(|account| {
        match (account.employer_names.iter_mut().find(|(known, _)| *known == key), name) {
            (Some((_, old)), Some(name)) => Ok(std::mem::replace(old, name) != *old),
            (Some(_), None) => Ok(false),
            (None, Some(name)) => {
                account.add_employer_name(key, name);
                Ok(true)
            }
            (None, None) => Err(Error::bad_input("A new employer needs an employerName.")),
        }
    })?;
    Ok(json!({ "attributeUpdated": is_renamed || !attributes.is_null(), "responseCode": "OK", "errors": [] }))
}
