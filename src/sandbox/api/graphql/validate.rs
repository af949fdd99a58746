//! Checks a query and its variables against the schema.

use apollo_compiler::executable::Operation;
use apollo_compiler::request::coerce_variable_values;
use apollo_compiler::response::JsonMap;
use apollo_compiler::validation::Valid;
use apollo_compiler::{ExecutableDocument, Node};
use serde::Deserialize;
use serde_json::Value;

use super::budget::{self, Budget};
use super::document::Document;
use super::error::Errors;
use super::fields;
use crate::sandbox::schema::Schema;
use crate::sandbox::world::World;

const VALIDATION_FAILED: &str = "GRAPHQL_VALIDATION_FAILED";
/// Mistakes that change no result. Programs that use only the sample fields are allowed them.
const HARMLESS: [&str; 4] = ["UnusedVariable", "UnusedFragment", "UndefinedDirective", "UndefinedArgument"];

pub(super) struct ValidOperation<'a> {
    pub(super) schema: &'a Schema,
    pub(super) document: Valid<ExecutableDocument>,
    pub(super) operation: Node<Operation>,
    pub(super) variables: Valid<JsonMap>,
}

pub(super) fn validate<'a>(
    world: &'a World,
    parsed: &Document,
    request: &Value,
    budget: &Budget,
) -> Result<ValidOperation<'a>, Errors> {
    let schema = world.custom_schema.as_ref().unwrap_or_else(|| Schema::built_in());
    let document = parsed.ast.to_executable_validate(&schema.types).or_else(|invalid| {
        let is_lenient = world.custom_schema.is_none() && fields::are_samples(parsed);
        let is_harmless = |name| is_lenient && HARMLESS.contains(&name);
        let mistakes =
            || invalid.errors.iter().filter(|one| !one.error.unstable_error_name().is_some_and(is_harmless));
        if mistakes().next().is_some() {
            return Err(Errors::of_diagnostics(VALIDATION_FAILED, mistakes()));
        }
        Ok(Valid::assume_valid(invalid.partial))
    })?;
    let operation = (document.operations.get(parsed.operation.name.as_deref()).cloned())
        .map_err(|error| Errors::of_library(VALIDATION_FAILED, error.to_graphql_error(&document.sources)))?;

    budget.spend(budget::size(&request["variables"]))?;
    // Clients send null, `[]` and `""` for no variables.
    let given = JsonMap::deserialize(&request["variables"]).unwrap_or_default();
    let variables = coerce_variable_values(&schema.types, &operation, &given)
        .map_err(|error| Errors::of_library("BAD_USER_INPUT", error.to_graphql_error(&document.sources)))?;
    Ok(ValidOperation { schema, document, operation, variables })
}
