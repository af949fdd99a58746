//! Walks a schema as introspection does, so that the size of a result is known before it is built.

use apollo_compiler::Node;
use apollo_compiler::ast::{
    DirectiveDefinition, EnumValueDefinition, FieldDefinition, InputValueDefinition, Type,
};
use apollo_compiler::schema::ExtendedType;

use crate::sandbox::schema::Schema;

/// An object in an introspection result.
#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Schema(&'a Schema),
    /// A type inside this many lists and non-null wrappers.
    Type(&'a ExtendedType, usize),
    Field(&'a Node<FieldDefinition>),
    Input(&'a Node<InputValueDefinition>),
    EnumValue(&'a Node<EnumValueDefinition>),
    Directive(&'a Node<DirectiveDefinition>),
}

impl<'a> Item<'a> {
    pub(super) fn named(schema: &'a Schema, name: &str) -> Option<Self> {
        schema.types.types.get(name).map(|definition| Self::Type(definition, 0))
    }

    /// The objects that `field` of this one gives.
    pub(super) fn children(self, schema: &'a Schema, field: &str) -> Vec<Self> {
        let named = |name: &str| Self::named(schema, name);
        let of_type = |ty: &Type| {
            let definition = schema.types.types.get(ty.inner_named_type());
            Vec::from_iter(definition.map(|definition| Self::Type(definition, wrappers(ty))))
        };
        let roots = &schema.types.schema_definition;
        match (self, field) {
            (Self::Schema(_), "types") => schema.types.types.values().map(|one| Self::Type(one, 0)).collect(),
            (Self::Schema(_), "directives") => {
                schema.types.directive_definitions.values().map(Self::Directive).collect()
            }
            (Self::Schema(_), "queryType") => roots.query.iter().filter_map(|name| named(name)).collect(),
            (Self::Schema(_), "mutationType") => {
                roots.mutation.iter().filter_map(|name| named(name)).collect()
            }
            (Self::Schema(_), "subscriptionType") => {
                roots.subscription.iter().filter_map(|name| named(name)).collect()
            }
            (Self::Type(definition, 0), _) => Self::members(schema, definition, field),
            (Self::Type(definition, wrappers), "ofType") => vec![Self::Type(definition, wrappers - 1)],
            (Self::Field(field), "args") => field.arguments.iter().map(Self::Input).collect(),
            (Self::Directive(directive), "args") => directive.arguments.iter().map(Self::Input).collect(),
            (Self::Field(field), "type") => of_type(&field.ty),
            (Self::Input(input), "type") => of_type(&input.ty),
            _ => Vec::new(),
        }
    }

    fn members(schema: &'a Schema, definition: &'a ExtendedType, field: &str) -> Vec<Self> {
        use ExtendedType::{Enum, InputObject, Interface, Object, Union};
        let named = |name: &str| Self::named(schema, name);
        match (definition, field) {
            (Object(one), "fields") => one.fields.values().map(|field| Self::Field(&field.node)).collect(),
            (Interface(one), "fields") => one.fields.values().map(|field| Self::Field(&field.node)).collect(),
            (InputObject(one), "inputFields") => {
                one.fields.values().map(|field| Self::Input(&field.node)).collect()
            }
            (Enum(one), "enumValues") => {
                one.values.values().map(|value| Self::EnumValue(&value.node)).collect()
            }
            (Object(one), "interfaces") => {
                one.implements_interfaces.iter().filter_map(|name| named(name)).collect()
            }
            (Interface(one), "interfaces") => {
                one.implements_interfaces.iter().filter_map(|name| named(name)).collect()
            }
            (Union(one), "possibleTypes") => one.members.iter().filter_map(|name| named(name)).collect(),
            (Interface(one), "possibleTypes") => {
                let objects = schema.implementers.get(&one.name).into_iter().flat_map(|all| &all.objects);
                objects.filter_map(|name| named(name)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// At least as many bytes as the text that `field` gives, which is a part of the item's definition.
    pub(super) fn text_bytes(self, field: &str) -> usize {
        let (name, definition) = match self {
            Self::Schema(schema) => ("", schema.types.schema_definition.location()),
            Self::Type(one, _) => (one.name().as_str(), one.location()),
            Self::Field(one) => (one.name.as_str(), one.location()),
            Self::Input(one) => (one.name.as_str(), one.location()),
            Self::EnumValue(one) => (one.value.as_str(), one.location()),
            Self::Directive(one) => (one.name.as_str(), one.location()),
        };
        match field {
            "name" => name.len(),
            "description" | "defaultValue" | "deprecationReason" | "specifiedByURL" | "locations" => {
                definition.map_or(0, |span| span.node_len())
            }
            _ => 0,
        }
    }
}

fn wrappers(ty: &Type) -> usize {
    usize::from(ty.is_non_null()) + if ty.is_list() { 1 + wrappers(ty.item_type()) } else { 0 }
}
