//! Follows a query's fragments, and refuses a query that they make too deep or too large.

use std::collections::HashMap;

use apollo_compiler::Node;
use apollo_compiler::ast::{self, Argument, Field, Selection};

use super::error::Error;

pub(super) const MAX_DEPTH: usize = 64;
/// Selections and argument values. Fragments that spread each other multiply them.
const MAX_NODES: usize = 50_000;
const MAX_NAME_BYTES: usize = 256;
pub(super) const PARSE_FAILED: &str = "GRAPHQL_PARSE_FAILED";

pub(super) fn unreadable(message: String) -> Error {
    Error::new(PARSE_FAILED, message)
}

pub(super) fn too_deep() -> Error {
    unreadable(format!(
        "The query is nested more than {MAX_DEPTH} levels deep, or a fragment spreads itself."
    ))
}

pub(super) struct Expander<'a> {
    fragments: HashMap<&'a str, &'a [Selection]>,
    pub(super) nodes: usize,
}

impl<'a> Expander<'a> {
    /// Validation visits every definition, so all of them count, and not only the operation that runs.
    pub(super) fn within_limits(document: &'a ast::Document) -> Result<Self, Error> {
        let fragments =
            document.definitions.iter().filter_map(|definition| definition.as_fragment_definition());
        let mut expander = Self { fragments: HashMap::new(), nodes: 0 };
        for fragment in fragments {
            // Of two fragments with one name, the library keeps the first.
            expander.fragments.entry(&fragment.name).or_insert(&fragment.selection_set);
        }
        for definition in &document.definitions {
            match definition {
                ast::Definition::OperationDefinition(one) => expander.measure(&one.selection_set, 1)?,
                ast::Definition::FragmentDefinition(one) => expander.measure(&one.selection_set, 1)?,
                _ => {}
            }
        }
        Ok(expander)
    }

    fn inner(&self, selection: &'a Selection) -> &'a [Selection] {
        match selection {
            Selection::Field(field) => &field.selection_set,
            Selection::InlineFragment(inline) => &inline.selection_set,
            Selection::FragmentSpread(spread) => {
                self.fragments.get(spread.fragment_name.as_str()).unwrap_or(&&[][..])
            }
        }
    }

    fn measure(&mut self, selections: &'a [Selection], depth: usize) -> Result<(), Error> {
        for selection in selections {
            let (name_bytes, arguments, directives) = match selection {
                Selection::Field(field) => (
                    field.alias.as_ref().map_or(0, |alias| alias.len()).max(field.name.len()),
                    &field.arguments[..],
                    &field.directives,
                ),
                Selection::InlineFragment(inline) => (0, &[][..], &inline.directives),
                Selection::FragmentSpread(spread) => {
                    (spread.fragment_name.len(), &[][..], &spread.directives)
                }
            };
            if name_bytes > MAX_NAME_BYTES {
                return Err(unreadable(format!("A name is longer than {MAX_NAME_BYTES} characters.")));
            }
            let arguments =
                arguments.iter().chain(directives.iter().flat_map(|directive| &directive.arguments));
            let values: usize = arguments.map(|argument: &Node<Argument>| count(&argument.value)).sum();
            self.nodes += 1 + directives.len() + values;
            if self.nodes > MAX_NODES {
                let why = format!(
                    "With its fragments expanded, the query has more than {MAX_NODES} fields and values."
                );
                return Err(unreadable(why));
            }
            if depth > MAX_DEPTH {
                return Err(too_deep());
            }
            self.measure(self.inner(selection), depth + 1)?;
        }
        Ok(())
    }

    /// The fields at this level.
    pub(super) fn fields(&self, selections: &'a [Selection]) -> Vec<Node<Field>> {
        let fields = |selection: &'a Selection| match selection {
            Selection::Field(field) => vec![field.clone()],
            fragment => self.fields(self.inner(fragment)),
        };
        selections.iter().flat_map(fields).collect()
    }
}

fn count(value: &ast::Value) -> usize {
    1 + match value {
        ast::Value::List(items) => items.iter().map(|item| count(item)).sum(),
        ast::Value::Object(fields) => fields.iter().map(|(_, value)| count(value)).sum(),
        _ => 0,
    }
}
