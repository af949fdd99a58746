//! Charges the budget for an object's fields before the library builds them.
//!
//! The library answers `__typename` and introspection itself, and copies arguments before any resolver runs, so
//! none of that could be stopped later.

use std::collections::HashMap;

use apollo_compiler::ast::Value;
use apollo_compiler::executable::{Field, Selection, SelectionSet};
use serde_json::json;

use super::budget::{self, Budget, NODE_BYTES};
use super::error::Error;
use super::introspection::Item;
use super::validate::ValidOperation;

pub(super) struct Meter<'a> {
    pub(super) budget: &'a Budget,
    operation: &'a ValidOperation<'a>,
    variable_sizes: HashMap<&'a str, usize>,
}

impl<'a> Meter<'a> {
    pub(super) fn new(operation: &'a ValidOperation<'a>, budget: &'a Budget) -> Self {
        let sizes =
            operation.variables.iter().map(|(name, value)| (name.as_str(), budget::size(&json!(value))));
        Self { budget, operation, variable_sizes: sizes.collect() }
    }

    pub(super) fn charge_object(&self, selections: &SelectionSet) -> Result<(), Error> {
        self.charge(selections, None)
    }

    /// `parent` is the part of the schema that is being introspected, if any.
    fn charge(&self, selections: &SelectionSet, parent: Option<Item>) -> Result<(), Error> {
        for selection in &selections.selections {
            self.budget.spend(NODE_BYTES * (1 + selection.directives().len()))?;
            match selection {
                Selection::Field(field) => self.charge_field(field, parent)?,
                Selection::InlineFragment(inline) => self.charge(&inline.selection_set, parent)?,
                Selection::FragmentSpread(spread) => {
                    if let Some(fragment) = spread.fragment_def(&self.operation.document) {
                        self.charge(&fragment.selection_set, parent)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn charge_field(&self, field: &Field, parent: Option<Item>) -> Result<(), Error> {
        let arguments: usize = field.arguments.iter().map(|argument| self.size(&argument.value)).sum();
        let text = parent.map_or(0, |parent| parent.text_bytes(&field.name));
        self.budget.spend(field.response_key().len() + arguments + text)?;

        let schema = self.operation.schema;
        let children = match (field.name.as_str(), parent) {
            (name, Some(parent)) => parent.children(schema, name),
            ("__schema", None) => vec![Item::Schema(schema)],
            ("__type", None) => {
                Vec::from_iter(self.name_argument(field).and_then(|name| Item::named(schema, name)))
            }
            _ => Vec::new(),
        };
        children.into_iter().try_for_each(|child| self.charge(&field.selection_set, Some(child)))
    }

    fn name_argument<'b>(&'b self, field: &'b Field) -> Option<&'b str> {
        match &**field.specified_argument_by_name("name")? {
            Value::Variable(name) => self.operation.variables.get(name.as_str())?.as_str(),
            value => value.as_str(),
        }
    }

    fn size(&self, value: &Value) -> usize {
        NODE_BYTES
            + match value {
                Value::Variable(name) => self.variable_sizes.get(name.as_str()).copied().unwrap_or(0),
                Value::String(text) => text.len(),
                Value::Enum(name) => name.len(),
                Value::List(items) => items.iter().map(|item| self.size(item)).sum(),
                Value::Object(fields) => {
                    fields.iter().map(|(name, value)| name.len() + self.size(value)).sum()
                }
                _ => 0,
            }
    }
}
