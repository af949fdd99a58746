//! Hands the sandbox's results to the library, field by field.
//!
//! A result is plain JSON, and its objects take their type names from the schema. That is what lets a user's
//! schema name its types as it likes.

use std::borrow::Cow;

use apollo_compiler::ast::{OperationType, Type};
use apollo_compiler::resolvers::{FieldError, ObjectValue, ResolveInfo, ResolvedValue};
use apollo_compiler::response::JsonValue;
use serde::Deserialize;
use serde_json::{Value, json};

use super::budget;
use super::error::Error;
use super::fields::{self, FAILURE_KEY, Input};
use super::meter::Meter;
use crate::sandbox::ledger::Bearer;
use crate::sandbox::world::World;

/// What the budget is charged for a look into an account, and for an error.
const LOOKUP_BYTES: usize = 32 << 10;
const ERROR_BYTES: usize = 4 << 10;

pub(super) struct Context<'a> {
    pub(super) world: &'a World,
    pub(super) bearer: &'a Bearer,
    pub(super) kind: OperationType,
    pub(super) meter: Meter<'a>,
}

pub(super) struct Object<'a> {
    context: &'a Context<'a>,
    type_name: String,
    content: Content<'a>,
}

enum Content<'a> {
    /// The root, or a field such as `jobsIngest` that only groups others. Holds the start of their paths.
    Namespace(String),
    Data(Cow<'a, Value>),
}

impl<'a> Object<'a> {
    pub(super) fn root(context: &'a Context<'a>, type_name: &str) -> Self {
        Self { context, type_name: type_name.into(), content: Content::Namespace(String::new()) }
    }

    fn resolve<'b>(&'b self, info: &'b ResolveInfo<'b>) -> Result<ResolvedValue<'b>, Error> {
        let (context, name, ty) = (self.context, info.field_name(), &info.field_definition().ty);
        context.meter.budget.check()?;
        let unknown = || {
            let why = format!(
                "The sandbox has no data for {}.{name}. Stub the operation with POST /stubs.",
                self.type_name
            );
            Error::new("NOT_IMPLEMENTED", why)
        };
        let value = match &self.content {
            Content::Data(data) => Cow::Borrowed(data.get(name).ok_or_else(unknown)?),
            Content::Namespace(prefix) if prefix.is_empty() && fields::is_namespace(name) => {
                return context.object(info, ty.inner_named_type(), Content::Namespace(format!("{name}.")));
            }
            Content::Namespace(prefix) => {
                let field = fields::find(context.kind, &format!("{prefix}{name}")).ok_or_else(unknown)?;
                let arguments = json!(info.arguments());
                let selects = &|name: &str| selects(info, name);
                let result =
                    field.run(&Input { world: context.world, bearer: context.bearer, arguments, selects });
                context.meter.budget.spend(LOOKUP_BYTES + result.as_ref().map_or(0, budget::size))?;
                Cow::Owned(result?)
            }
        };
        context.complete(info, ty, value)
    }
}

fn selects(info: &ResolveInfo, name: &str) -> bool {
    let mut sets = info.field_selections().iter().map(|field| &field.selection_set);
    sets.any(|set| set.root_fields(info.document()).any(|field| field.name == name))
}

impl ObjectValue for Object<'_> {
    fn type_name(&self) -> &str {
        &self.type_name
    }

    fn resolve_field<'a>(&'a self, info: &'a ResolveInfo<'a>) -> Result<ResolvedValue<'a>, FieldError> {
        let failure = match &self.content {
            Content::Data(data) => data[FAILURE_KEY].as_str(),
            Content::Namespace(_) => None,
        };
        let resolved = match failure {
            Some(encoded) => Err(encoded.to_owned()),
            None => self.resolve(info).map_err(|error| error.encode()),
        };
        resolved.or_else(|message| match self.context.meter.budget.spend(ERROR_BYTES) {
            Ok(()) => Err(FieldError { message }),
            // The whole response is about to be replaced by one error.
            Err(_) => Ok(ResolvedValue::SkipForPartialExecution),
        })
    }
}

impl<'a> Context<'a> {
    fn complete(
        &'a self,
        info: &ResolveInfo,
        ty: &Type,
        value: Cow<'a, Value>,
    ) -> Result<ResolvedValue<'a>, Error> {
        let name = ty.inner_named_type();
        let is_leaf = info.schema().types.get(name).is_none_or(|definition| definition.is_leaf());
        let items: Vec<Cow<Value>> = match value {
            Cow::Owned(Value::Array(items)) if ty.is_list() => items.into_iter().map(Cow::Owned).collect(),
            Cow::Borrowed(Value::Array(items)) if ty.is_list() => items.iter().map(Cow::Borrowed).collect(),
            value if value.is_object() && !is_leaf => {
                let is_abstract = info.schema().get_object(name).is_none();
                let type_name =
                    value["__typename"].as_str().filter(|_| is_abstract).unwrap_or(name).to_owned();
                return self.object(info, &type_name, Content::Data(value));
            }
            value => {
                self.meter.budget.spend(budget::size(&value))?;
                return Ok(match value.as_f64().filter(|_| name == "Float") {
                    Some(number) => ResolvedValue::leaf(number),
                    None => ResolvedValue::Leaf(JsonValue::deserialize(&*value).unwrap_or_default()),
                });
            }
        };
        let items = items.into_iter().map(|item| self.complete(info, ty.item_type(), item));
        Ok(ResolvedValue::list(items.collect::<Result<Vec<_>, _>>()?))
    }

    fn object(
        &'a self,
        info: &ResolveInfo,
        type_name: &str,
        content: Content<'a>,
    ) -> Result<ResolvedValue<'a>, Error> {
        info.field_selections()
            .iter()
            .try_for_each(|field| self.meter.charge_object(&field.selection_set))?;
        Ok(ResolvedValue::object(Object { context: self, type_name: type_name.into(), content }))
    }
}
