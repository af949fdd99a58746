//! The GraphQL schema: the built-in one, or a user's.

mod file;

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use apollo_compiler::Name;
use apollo_compiler::collections::HashMap;
use apollo_compiler::parser::Parser;
use apollo_compiler::schema::Implementers;
use apollo_compiler::validation::{DiagnosticList, Valid};

use super::record::clip;

const MAX_DEPTH: usize = 64;
/// Validation follows every path through input types, and a small schema can have billions of those.
const MAX_LOAD_TIME: Duration = Duration::from_secs(30);
const MAX_ERRORS_SHOWN: usize = 3;

pub(super) struct Schema {
    pub(super) types: Valid<apollo_compiler::Schema>,
    pub(super) implementers: HashMap<Name, Implementers>,
}

impl Schema {
    pub(super) fn built_in() -> &'static Self {
        static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
            Schema::parse(include_str!("indeed.graphql")).expect("the built-in schema is valid")
        });
        &SCHEMA
    }

    pub(super) async fn load(path: &Path) -> anyhow::Result<Self> {
        let (path, (sender, receiver)) = (path.to_owned(), tokio::sync::oneshot::channel());
        // Not one of the runtime's threads, which it would wait for at the exit.
        std::thread::Builder::new().spawn(move || {
            let _ = sender.send(file::read(&path).and_then(|text| Self::parse(&text)));
        })?;
        let Ok(loaded) = tokio::time::timeout(MAX_LOAD_TIME, receiver).await else {
            bail!("it could not be read and validated within {} seconds", MAX_LOAD_TIME.as_secs());
        };
        loaded.context("the GraphQL library failed on it")?
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        ensure!(!text.trim().is_empty(), "it is empty");
        ensure!(
            !text.trim_start().starts_with('{'),
            "it looks like JSON or a query, and must be in the schema definition language (SDL)"
        );
        let mut parser = Parser::new().recursion_limit(MAX_DEPTH);
        let document = parser.parse_ast(text, "schema");
        ensure!(parser.recursion_reached() <= MAX_DEPTH, "it is nested more than {MAX_DEPTH} levels deep");
        let document = document.map_err(|invalid| describe(&invalid.errors))?;
        // Exported schemas often repeat the built-in scalars, and extend types that they do not define.
        let builder =
            apollo_compiler::Schema::builder().ignore_builtin_redefinitions().adopt_orphan_extensions();
        let built = builder.add_ast(&document).build().map_err(|invalid| describe(&invalid.errors))?;
        let types = built.validate().map_err(|invalid| describe(&invalid.errors))?;
        Ok(Self { implementers: types.implementers_map(), types })
    }
}

fn describe(errors: &DiagnosticList) -> anyhow::Error {
    let shown = errors.iter().take(MAX_ERRORS_SHOWN).map(|diagnostic| {
        let error = diagnostic.to_json();
        let place = error.locations.first().map(|at| format!("line {}, column {}: ", at.line, at.column));
        place.unwrap_or_default() + &clip(&error.message)
    });
    let more =
        (errors.len() > MAX_ERRORS_SHOWN).then(|| format!("and {} more", errors.len() - MAX_ERRORS_SHOWN));
    anyhow!(shown.chain(more).collect::<Vec<_>>().join("; "))
}
