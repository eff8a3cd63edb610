//! A DID URL with its options, checked and ready to be looked up.

use std::borrow::Cow;

use sidelight_protocol::{Did, Suffix};

use crate::syntax::{DidUrl, decode, parameters};
use crate::{Error, ErrorKind, Lookup, Options, Resolved, When, relative};

#[derive(Clone, Debug)]
pub struct Query<'a> {
    did: Did<'a>,
    pub(crate) options: Options,
    /// As it stands in the DID URL.
    pub(crate) fragment: Option<&'a str>,
    /// Part of the DID URL that names nothing in this method.
    pub(crate) unknown: Option<String>,
}

impl<'a> Query<'a> {
    /// `options` holds what was given beside the DID URL.
    pub fn parse(did_url: &'a str, mut options: Options, method: &str) -> Result<Query<'a>, Error> {
        let DidUrl {
            did,
            path,
            query,
            fragment,
        } = DidUrl::parse(did_url)?;
        let did = Did::parse(did, method)?;
        let mut unknown = (!path.is_empty()).then(|| "a did:ion URL has no paths".to_owned());
        for (name, value) in parameters(query.unwrap_or_default()) {
            match options.set(&name, &value) {
                Err(Error {
                    kind: ErrorKind::FeatureNotSupported,
                    detail,
                    ..
                }) => unknown = Some(detail),
                other => other?,
            }
        }
        if let Some(reference) = &options.relative_ref {
            if !options.selects_services() {
                return Err(
                    ErrorKind::InvalidDidUrl.because("relativeRef needs service or serviceType")
                );
            }
            relative::check(reference)?;
        }
        Ok(Query {
            did,
            options,
            fragment,
            unknown,
        })
    }

    pub fn suffix(&self) -> Option<Suffix> {
        self.did.suffix
    }

    pub fn when(&self) -> When {
        self.options.when
    }

    /// Whether it asks for anything but the whole document.
    pub fn selects(&self) -> bool {
        self.fragment.is_some()
            || self.unknown.is_some()
            || self.options.selects_services()
            || self.options.relationship.is_some()
    }

    pub(crate) fn decoded_fragment(&self) -> Option<Cow<'a, str>> {
        self.fragment.map(decode)
    }

    /// Resolves the DID, and checks its document against `hl`.
    pub fn resolve(&self, lookup: Lookup) -> Result<Resolved<'a>, Error> {
        let resolved = Resolved::new(self.did.clone(), self.when(), lookup)?;
        if !resolved.state.is_deactivated() {
            self.options
                .hashlink
                .iter()
                .try_for_each(|hashlink| self.check_hashlink(hashlink, &resolved))?;
        }
        Ok(resolved)
    }
}
