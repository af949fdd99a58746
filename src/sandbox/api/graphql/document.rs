//! Parses a request's query, holds it to the limits, and finds the operation to run. It needs no schema.

use apollo_compiler::Node;
use apollo_compiler::ast::{self, Field, OperationDefinition};
use apollo_compiler::parser::Parser;
use serde_json::Value;

use super::budget::{Budget, NODE_BYTES};
use super::error::{Error, Errors};
use super::expand::{Expander, MAX_DEPTH, PARSE_FAILED, too_deep, unreadable};

const MAX_QUERY_BYTES: usize = 4 << 20;
const MAX_TOKENS: usize = 100_000;

pub(super) struct Document {
    pub(super) ast: ast::Document,
    pub(super) operation: Node<OperationDefinition>,
    pub(super) roots: Vec<RootField>,
}

pub(super) struct RootField {
    pub(super) field: Node<Field>,
    pub(super) children: Vec<Node<Field>>,
}

impl Document {
    pub(super) fn parse(request: &Value, budget: &Budget) -> Result<Self, Errors> {
        let query = request["query"]
            .as_str()
            .ok_or_else(|| Error::new("BAD_REQUEST", "The request has no query."))?;
        if query.len() > MAX_QUERY_BYTES {
            return Err(unreadable(format!("The query is larger than {} MiB.", MAX_QUERY_BYTES >> 20)).into());
        }
        budget.spend(query.len())?;
        let mut parser = Parser::new().recursion_limit(MAX_DEPTH).token_limit(MAX_TOKENS);
        let parsed = parser.parse_ast(query, "query");
        budget.spend(parser.tokens_reached() * NODE_BYTES)?;
        if parser.recursion_reached() > MAX_DEPTH {
            return Err(too_deep().into());
        }
        if parser.tokens_reached() > MAX_TOKENS {
            return Err(unreadable(format!("The query has more than {MAX_TOKENS} tokens.")).into());
        }
        let ast = parsed.map_err(|invalid| Errors::of_diagnostics(PARSE_FAILED, invalid.errors.iter()))?;

        let expander = Expander::within_limits(&ast)?;
        budget.spend(expander.nodes * NODE_BYTES)?;

        let operation = choose(&ast, request["operationName"].as_str())?;
        let root = |field: Node<Field>| RootField { children: expander.fields(&field.selection_set), field };
        let roots = expander.fields(&operation.selection_set).into_iter().map(root).collect();
        Ok(Self { ast, operation, roots })
    }

    /// Each root field as `root`, and each field under one as `root.field`.
    pub(super) fn paths(&self) -> impl Iterator<Item = String> {
        self.roots.iter().flat_map(|RootField { field, children }| {
            let nested = children.iter().map(|child| format!("{}.{}", field.name, child.name));
            [field.name.to_string()].into_iter().chain(nested)
        })
    }

    /// What a stub can call the operation.
    pub(super) fn names(&self) -> Vec<String> {
        self.operation.name.iter().map(ToString::to_string).chain(self.paths()).collect()
    }
}

fn choose(ast: &ast::Document, wanted: Option<&str>) -> Result<Node<OperationDefinition>, Error> {
    let wanted = wanted.filter(|name| !name.is_empty());
    let all = ast.definitions.iter().filter_map(|definition| definition.as_operation_definition());
    let mut named = all.filter(|operation| wanted.is_none() || operation.name.as_deref() == wanted);
    match (named.next(), named.next()) {
        (Some(operation), None) => Ok(operation.clone()),
        (None, _) => Err(unreadable("The query has no operation, or none that operationName names.".into())),
        _ => Err(unreadable("The query has several operations. operationName must name one.".into())),
    }
}
