//! Runs a valid operation, and writes its response.

use apollo_compiler::resolvers::Execution;
use serde_json::{Value, json};

use super::budget::Budget;
use super::error::{self, Errors};
use super::meter::Meter;
use super::resolve::{Context, Object};
use super::validate::ValidOperation;
use crate::sandbox::ledger::Bearer;
use crate::sandbox::world::World;

pub(super) fn execute(
    world: &World,
    bearer: &Bearer,
    valid: &ValidOperation,
    budget: &Budget,
) -> Result<Value, Errors> {
    let ValidOperation { schema, document, operation, variables } = valid;
    let context = Context { world, bearer, kind: operation.operation_type, meter: Meter::new(valid, budget) };
    context.meter.charge_object(&operation.selection_set)?;
    let executed = Execution::new(&schema.types, document)
        .operation(operation)
        .coerced_variable_values(variables)
        .implementers_map(&schema.implementers)
        .enable_schema_introspection(true)
        .execute_sync(&Object::root(&context, operation.object_type()))
        .map_err(|error| Errors::of_library("BAD_REQUEST", error.to_graphql_error(&document.sources)))?;
    budget.check()?;

    let mut response = json!({ "data": executed.data });
    if !executed.errors.is_empty() {
        response["errors"] = executed.errors.into_iter().map(error::entry_of_field).collect();
    }
    Ok(response)
}
