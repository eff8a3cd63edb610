//! Which events a consumer wants.

use sidelight_index::Event;
use sidelight_protocol::{Did, Network, Suffix, typed};

use crate::Documents;
use crate::event::{TYPES, kind};

/// An event must pass every part that is set. Only `did` events can pass the DID and the declared
/// type.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    types: Vec<&'static str>,
    dids: Vec<Suffix>,
    did_types: Vec<String>,
    pub documents: Documents,
}

impl Filter {
    /// `name` is `type`, `did` or `didType`, and `list` is separated by commas. The error says what
    /// a value must be.
    pub fn add(&mut self, name: &str, list: &str, network: &Network) -> Result<(), String> {
        for value in list.split(',').map(typed::pasted) {
            match name {
                "type" => self.types.push(
                    TYPES
                        .into_iter()
                        .find(|known| *known == value)
                        .ok_or("type must be did, anchor or fork")?,
                ),
                "did" => {
                    let did = Did::parse(value, &network.method)
                        .map_err(|error| format!("did is invalid: {error}"))?;
                    self.dids
                        .push(did.suffix.ok_or("did is invalid: its suffix is no hash")?);
                }
                _ if sidelight_protocol::is_did_type(value) => {
                    self.did_types.push(value.to_owned())
                }
                _ => {
                    return Err(
                        "didType must be one to four base64url characters, such as 0005".into(),
                    );
                }
            }
        }
        Ok(())
    }

    pub(crate) fn passes(&self, event: &Event) -> bool {
        let (suffix, did_type) = match event {
            Event::Did {
                suffix, did_type, ..
            } => (Some(suffix), did_type.as_ref()),
            _ => (None, None),
        };
        fn allows<T: PartialEq>(list: &[T], value: Option<&T>) -> bool {
            list.is_empty() || value.is_some_and(|value| list.contains(value))
        }
        allows(&self.types, Some(&kind(event)))
            && allows(&self.dids, suffix)
            && allows(&self.did_types, did_type)
    }
}
