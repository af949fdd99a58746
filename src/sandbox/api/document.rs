//! Parses a GraphQL document into the fields of one operation, with its fragments expanded.

use std::collections::HashMap;
use std::iter::Peekable;

use serde_json::Value;

use super::lexer::{Token, tokens};

const MAX_DEPTH: usize = 32;
/// Fragments that spread each other can multiply without this.
const MAX_SELECTIONS: usize = 10_000;

pub(super) struct Operation<'a> {
    pub(super) is_mutation: bool,
    pub(super) fields: Vec<Field<'a>>,
    /// The default values of variables.
    pub(super) defaults: HashMap<&'a str, Value>,
}

pub(super) struct Field<'a> {
    pub(super) alias: &'a str,
    pub(super) name: &'a str,
    pub(super) arguments: Vec<(&'a str, Input<'a>)>,
    pub(super) fields: Vec<Field<'a>>,
}

#[derive(Clone)]
pub(super) enum Input<'a> {
    Variable(&'a str),
    /// Lists, objects and enums read as null, since the schema takes none.
    Constant(std::rc::Rc<Value>),
}

enum Selection<'a> {
    Field { alias: &'a str, name: &'a str, arguments: Vec<(&'a str, Input<'a>)>, inner: Vec<Selection<'a>> },
    Inline(Vec<Selection<'a>>),
    Spread(&'a str),
}

pub(super) fn parse<'a>(source: &'a str, wanted: Option<&str>) -> Result<Operation<'a>, String> {
    let mut parser = Parser(tokens(source)?.into_iter().peekable());
    let mut expander = Expander { fragments: HashMap::new() };
    let mut chosen = Vec::new();
    while let Some(token) = parser.0.peek() {
        let keyword = if *token == Token::Mark('{') { "query" } else { parser.name()? };
        let name = parser.optional_name();
        match (keyword, name) {
            ("fragment", Some(name)) => {
                parser.type_condition()?;
                expander.fragments.insert(name, parser.selections(0)?);
            }
            ("query" | "mutation", _) => {
                let (defaults, selections) = (parser.variables()?, parser.selections(0)?);
                if wanted.is_none() || wanted == name {
                    chosen.push((keyword == "mutation", defaults, selections));
                }
            }
            _ => return Err("Expected a query, a mutation or a fragment.".into()),
        }
    }
    let (Some((is_mutation, defaults, selections)), None) = (chosen.pop(), chosen.pop()) else {
        return Err("The document and operationName must pick exactly one operation.".into());
    };
    let mut fields = Vec::new();
    expander.expand(&selections, &mut fields, 0, &mut 0)?;
    Ok(Operation { is_mutation, fields, defaults })
}

struct Parser<'a>(Peekable<std::vec::IntoIter<Token<'a>>>);

impl<'a> Parser<'a> {
    fn eat(&mut self, mark: char) -> bool {
        self.0.next_if_eq(&Token::Mark(mark)).is_some()
    }

    fn expect(&mut self, mark: char) -> Result<(), String> {
        self.eat(mark).then_some(()).ok_or_else(|| format!("Expected {mark:?}."))
    }

    fn optional_name(&mut self) -> Option<&'a str> {
        match self.0.next_if(|token| matches!(token, Token::Name(_))) {
            Some(Token::Name(name)) => Some(name),
            _ => None,
        }
    }

    fn name(&mut self) -> Result<&'a str, String> {
        self.optional_name().ok_or_else(|| "Expected a name.".into())
    }

    /// The schema has no interfaces or unions, so the type tells nothing.
    fn type_condition(&mut self) -> Result<(), String> {
        if self.0.next_if_eq(&Token::Name("on")).is_some() {
            self.name()?;
        }
        Ok(())
    }

    fn variables(&mut self) -> Result<HashMap<&'a str, Value>, String> {
        let mut defaults = HashMap::new();
        if self.eat('(') {
            while !self.eat(')') {
                self.expect('$')?;
                let name = self.name()?;
                self.expect(':')?;
                while self.eat('[') {}
                self.name()?;
                while self.eat('!') || self.eat(']') {}
                if self.eat('=')
                    && let Input::Constant(value) = self.input(0)?
                {
                    defaults.insert(name, Value::clone(&value));
                }
            }
        }
        Ok(defaults)
    }

    fn arguments(&mut self) -> Result<Vec<(&'a str, Input<'a>)>, String> {
        let mut arguments = Vec::new();
        if self.eat('(') {
            while !self.eat(')') {
                let name = self.name()?;
                self.expect(':')?;
                arguments.push((name, self.input(0)?));
            }
        }
        Ok(arguments)
    }

    fn input(&mut self, depth: usize) -> Result<Input<'a>, String> {
        within(depth)?;
        match self.0.next() {
            Some(Token::Mark('$')) => return Ok(Input::Variable(self.name()?)),
            Some(Token::Literal(value)) => return Ok(Input::Constant(value.into())),
            Some(Token::Name(_)) => {}
            Some(Token::Mark('[')) => {
                while !self.eat(']') {
                    self.input(depth + 1)?;
                }
            }
            Some(Token::Mark('{')) => {
                while !self.eat('}') {
                    self.name()?;
                    self.expect(':')?;
                    self.input(depth + 1)?;
                }
            }
            _ => return Err("Expected a value.".into()),
        }
        Ok(Input::Constant(Value::Null.into()))
    }

    fn skip_directives(&mut self) -> Result<(), String> {
        while self.eat('@') {
            self.name()?;
            self.arguments()?;
        }
        Ok(())
    }

    fn selections(&mut self, depth: usize) -> Result<Vec<Selection<'a>>, String> {
        within(depth)?;
        self.skip_directives()?;
        self.expect('{')?;
        let mut selections = vec![self.selection(depth)?];
        while !self.eat('}') {
            selections.push(self.selection(depth)?);
        }
        Ok(selections)
    }

    fn selection(&mut self, depth: usize) -> Result<Selection<'a>, String> {
        if self.eat('.') {
            self.type_condition()?;
            let Some(name) = self.optional_name() else {
                return self.selections(depth + 1).map(Selection::Inline);
            };
            self.skip_directives()?;
            return Ok(Selection::Spread(name));
        }
        let alias = self.name()?;
        let name = if self.eat(':') { self.name()? } else { alias };
        let arguments = self.arguments()?;
        self.skip_directives()?;
        let inner =
            if self.0.peek() == Some(&Token::Mark('{')) { self.selections(depth + 1)? } else { Vec::new() };
        Ok(Selection::Field { alias, name, arguments, inner })
    }
}

struct Expander<'a> {
    fragments: HashMap<&'a str, Vec<Selection<'a>>>,
}

impl<'a> Expander<'a> {
    /// Adds `selections` to `fields`, merging those with the same alias.
    fn expand(
        &self,
        selections: &[Selection<'a>],
        fields: &mut Vec<Field<'a>>,
        depth: usize,
        seen: &mut usize,
    ) -> Result<(), String> {
        within(depth)?;
        *seen += selections.len();
        if *seen > MAX_SELECTIONS {
            return Err("The operation selects too much.".into());
        }
        for selection in selections {
            match selection {
                Selection::Inline(inner) => self.expand(inner, fields, depth + 1, seen)?,
                Selection::Spread(name) => {
                    let inner = self.fragments.get(name).ok_or_else(|| format!("No fragment {name}."))?;
                    self.expand(inner, fields, depth + 1, seen)?;
                }
                Selection::Field { alias, name, arguments, inner } => {
                    let place = fields.iter().position(|field| field.alias == *alias).unwrap_or_else(|| {
                        fields.push(Field { alias, name, arguments: arguments.clone(), fields: Vec::new() });
                        fields.len() - 1
                    });
                    self.expand(inner, &mut fields[place].fields, depth + 1, seen)?;
                }
            }
        }
        Ok(())
    }
}

fn within(depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH { Err("The document nests too deeply.".into()) } else { Ok(()) }
}
