//! A broken rule, and the place in a file or request where it is broken.

use std::fmt;

use crate::json::JsonError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rule {
    #[error("is not a complete gzip stream")]
    NotGzip,
    #[error("inflates to more than {0} bytes")]
    InflatesTooFar(usize),
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error("must be {0}")]
    Expected(&'static str),
    #[error("is required")]
    Required,
    #[error("must be left out when there is no operation to prove")]
    NeedlessProof,
    #[error("has the unknown property {0:?}")]
    UnknownProperty(String),
    #[error("is longer than {0} {1}")]
    TooLong(usize, &'static str),
    #[error("names {0} twice")]
    Repeats(String),
    #[error("holds more operations than the {0} that the anchor string leaves room for")]
    OverCount(usize),
    #[error("must hold {0}, one for each operation")]
    WrongCount(usize),
}

impl Rule {
    pub(crate) fn unknown_property(name: &str) -> Rule {
        Rule::UnknownProperty(excerpt(name))
    }

    pub(crate) fn repeats(text: &str) -> Rule {
        Rule::Repeats(excerpt(text))
    }
}

/// A stranger's text is cut before it goes into a stored reason.
fn excerpt(text: &str) -> String {
    text.chars().take(60).collect()
}

/// Reads as a sentence: `deltas[2].patches[0].action must be …`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Violation(Box<(String, Rule)>);

impl Violation {
    /// The path to the value, or nothing for the whole text.
    pub fn path(&self) -> &str {
        self.0.0.trim_start_matches('.')
    }

    pub fn rule(&self) -> &Rule {
        &self.0.1
    }

    pub fn within(mut self, name: &str) -> Self {
        self.0.0.insert_str(0, &format!(".{name}"));
        self
    }

    pub fn at(mut self, position: usize) -> Self {
        self.0.0.insert_str(0, &format!("[{position}]"));
        self
    }
}

impl From<Rule> for Violation {
    fn from(rule: Rule) -> Self {
        Violation(Box::new((String::new(), rule)))
    }
}

impl From<JsonError> for Violation {
    fn from(error: JsonError) -> Self {
        Rule::Json(error).into()
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {}",
            if self.path().is_empty() {
                "it"
            } else {
                self.path()
            },
            self.rule()
        )
    }
}

/// Passes when `holds`, and otherwise says what the value must be.
pub(crate) fn expect(holds: bool, what: &'static str) -> Result<(), Violation> {
    if holds {
        Ok(())
    } else {
        Err(Rule::Expected(what).into())
    }
}

/// JavaScript measures a string in UTF-16 units.
pub(crate) fn at_most(text: &str, units: usize) -> Result<(), Violation> {
    let fits = text.len() <= units || text.encode_utf16().count() <= units;
    if fits {
        Ok(())
    } else {
        Err(Rule::TooLong(units, "characters").into())
    }
}
