//! A DID of any network, taken apart.

use std::fmt;

use sidelight_protocol::{Did, Suffix, encoding, is_method, typed};

use crate::Error;

/// It displays as the short form.
#[derive(Clone, Debug)]
pub(crate) struct Name {
    pub method: String,
    pub suffix: Suffix,
    /// The last part of a long form.
    state: Option<String>,
}

impl Name {
    pub fn new(method: &str, suffix: Suffix) -> Name {
        Name {
            method: method.to_owned(),
            suffix,
            state: None,
        }
    }

    pub fn parse(text: &str) -> Result<Name, Error> {
        let text = typed::pasted(text);
        let parts: Vec<&str> = text.split(':').collect();
        let found = parts.iter().enumerate().find_map(|(at, part)| {
            let (suffix, method) = (Suffix::parse(part)?, parts.get(1..at)?.join(":"));
            (parts[0] == "did" && is_method(&method)).then_some((at, method, suffix))
        });
        let Some((at, method, suffix)) = found else {
            return Err(Error::InvalidDid(format!(
                "{text:?} is no DID; one is did:ion: or did:ion:test: and 46 characters that \
                 begin with Ei"
            )));
        };
        Did::parse(text, &method).map_err(|error| Error::InvalidDid(error.to_string()))?;
        Ok(Name {
            method,
            suffix,
            state: parts.get(at + 1).map(|state| state.to_string()),
        })
    }

    /// The `delta` and `suffixData` that a long form carries, as a JSON object.
    pub fn initial_state(&self) -> Option<Vec<u8>> {
        self.state.as_deref().map(encoding::decode)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "did:{}:{}", self.method, self.suffix)
    }
}
