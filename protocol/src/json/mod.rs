//! JSON as Node.js reads it, without a tree.
//!
//! `serde_json` refuses lone surrogates and deep nesting, which ION accepts. Here the text is
//! checked once, and a [`Json`] is then a slice of it, so a hostile file costs no memory beyond its
//! own bytes.

mod canonical;
mod check;
mod scan;
mod string;

use std::borrow::Cow;
use std::fmt;

pub use canonical::{Canonical, Overflow};
pub use check::{JsonError, MAX_DEPTH};
use serde::{Deserialize, Serialize};
pub use string::{escape, quote, quote_into};

use crate::{Rule, Violation};

/// One well-formed JSON value, with no white space around it.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    /// Reads standard JSON.
    pub fn parse(text: &'a str) -> Result<Self, JsonError> {
        check::check(text, true).map(Json)
    }

    /// Reads JSON as ION's file parser does, which stumbles over a sign in an exponent.
    pub fn parse_file(text: &'a str) -> Result<Self, JsonError> {
        check::check(text, false).map(Json)
    }

    /// The value as it was written.
    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with('{')
    }

    pub fn is_list(self) -> bool {
        self.0.starts_with('[')
    }

    pub fn is_string(self) -> bool {
        self.0.starts_with('"')
    }

    /// The text of a string. A lone surrogate becomes U+FFFD, which has the same length in UTF-8
    /// and UTF-16.
    pub fn string(self) -> Result<Cow<'a, str>, Violation> {
        if self.is_string() {
            Ok(string::unquote(self.0))
        } else {
            Err(Rule::Expected("a string").into())
        }
    }

    pub fn items(self) -> Result<impl Iterator<Item = Json<'a>>, Violation> {
        if self.is_list() {
            Ok(Children::of(self))
        } else {
            Err(Rule::Expected("a list").into())
        }
    }

    /// Reads every item of a list, and names the position of the first that fails.
    pub fn list<T>(
        self,
        mut read: impl FnMut(Json<'a>) -> Result<T, Violation>,
    ) -> Result<Vec<T>, Violation> {
        // Most lists in a batch have one item, and `collect` would make room for four.
        let mut list = Vec::with_capacity(1);
        for (at, item) in self.items()?.enumerate() {
            list.push(read(item).map_err(|error| error.at(at))?);
        }
        Ok(list)
    }

    /// Names and values in the order written, repeats included.
    pub fn members(self) -> Result<impl Iterator<Item = (Cow<'a, str>, Json<'a>)>, Violation> {
        if !self.is_object() {
            return Err(Rule::Expected("an object").into());
        }
        let mut children = Children::of(self);
        Ok(std::iter::from_fn(move || {
            Some((string::unquote(children.next()?.0), children.next()?))
        }))
    }

    /// Every string in the value, at any depth, in the order written. Names do not count.
    pub fn strings(self) -> Vec<Cow<'a, str>> {
        let (mut strings, mut rest) = (Vec::new(), self.0);
        while let Some(start) = rest.find('"') {
            let (string, after) = rest.split_at(scan::end_of_string(rest.as_bytes(), start));
            if !after.trim_start().starts_with(':') {
                strings.push(string::unquote(&string[start..]));
            }
            rest = after;
        }
        strings
    }

    /// The named properties of an object that may have no others. Of two equal names the last wins.
    pub fn fields<const N: usize>(
        self,
        names: [&'static str; N],
    ) -> Result<[Field<'a>; N], Violation> {
        self.pick(names, true)
    }

    /// Like [`Json::fields`], but other properties are passed over.
    pub fn some_fields<const N: usize>(
        self,
        names: [&'static str; N],
    ) -> Result<[Field<'a>; N], Violation> {
        self.pick(names, false)
    }

    fn pick<const N: usize>(
        self,
        names: [&'static str; N],
        only: bool,
    ) -> Result<[Field<'a>; N], Violation> {
        let mut fields = names.map(|name| Field { name, value: None });
        for (name, value) in self.members()? {
            match fields.iter_mut().find(|field| field.name == name) {
                Some(field) => field.value = Some(value),
                None if only => return Err(Rule::unknown_property(&name).into()),
                None => {}
            }
        }
        Ok(fields)
    }
}

/// A property that may be absent. Whatever fails in reading it is reported under its name.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    name: &'static str,
    pub value: Option<Json<'a>>,
}

impl<'a> Field<'a> {
    pub fn required<T>(
        self,
        read: impl FnOnce(Json<'a>) -> Result<T, Violation>,
    ) -> Result<T, Violation> {
        self.optional(read)?
            .ok_or_else(|| self.breaks(Rule::Required))
    }

    pub fn optional<T>(
        self,
        read: impl FnOnce(Json<'a>) -> Result<T, Violation>,
    ) -> Result<Option<T>, Violation> {
        self.value
            .map(read)
            .transpose()
            .map_err(|error| error.within(self.name))
    }

    pub fn breaks(self, rule: Rule) -> Violation {
        Violation::from(rule).within(self.name)
    }
}

/// The values directly inside a list, or the alternating names and values of an object.
struct Children<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Children<'a> {
    fn of(parent: Json<'a>) -> Self {
        Children {
            text: parent.0,
            at: 1,
        }
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = Json<'a>;

    fn next(&mut self) -> Option<Json<'a>> {
        let bytes = self.text.as_bytes();
        let start = scan::next_child(bytes, self.at).ok()?;
        self.at = scan::end_of_value(bytes, start);
        self.text.get(start..self.at).map(Json)
    }
}

/// A stranger's JSON value in canonical form, kept as text so that it comes out as it went in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JsonText(String);

impl JsonText {
    pub(crate) fn of(canonical: Json<'_>) -> Self {
        JsonText(canonical.0.to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn json(&self) -> Json<'_> {
        Json(&self.0)
    }

    /// Turns every `null` into `{}`.
    pub(crate) fn fill_nulls(&mut self) {
        if !self.0.contains("null") {
            return;
        }
        let mut filled = String::with_capacity(self.0.len());
        let mut rest = self.0.as_str();
        while let Some((outside, quoted)) = rest.find('"').and_then(|at| rest.split_at_checked(at))
        {
            let (string, after) = quoted
                .split_at_checked(scan::end_of_string(quoted.as_bytes(), 0))
                .unwrap_or((quoted, ""));
            filled.push_str(&outside.replace("null", "{}"));
            filled.push_str(string);
            rest = after;
        }
        filled.push_str(&rest.replace("null", "{}"));
        self.0 = filled;
    }
}

impl fmt::Display for JsonText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::quote;
    use crate::testing::{json, judge, table};

    #[test]
    fn a_property_is_found_by_its_unescaped_name() {
        let read = |text| {
            let field = json(text).fields(["a"]);
            match field.and_then(|[field]| field.optional(|value| value.string())) {
                Ok(value) => value.unwrap_or("absent".into()).into_owned(),
                error => judge(error),
            }
        };
        table! { read;
            "present": r#" { "a" : "x" } "# => "x";
            "absent": "{}" => "absent";
            "null is not absent": r#"{"a":null}"# => "bad a";
            "the last wins": r#"{"a":1,"a":"y"}"# => "y";
            "escapes": r#"{"\u0061":"\n\ud83d\ude00"}"# => "\n😀";
            "an unknown name": r#"{"a":"x","A":1}"# => "bad";
            "__proto__ is a name like any": r#"{"__proto__":{"a":"x"}}"# => "bad";
            "a list": "[]" => "bad";
        }
    }

    #[test]
    fn text_is_quoted_as_javascript_does() {
        table! { quote;
            "plain": "é/" => r#""é/""#;
            "a quote": "\"" => r#""\"""#;
            "a backslash": "\\" => r#""\\""#;
            "the last control character": "\u{1f}" => r#""\u001f""#;
        }
    }
}
