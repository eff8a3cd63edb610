//! Selects from a resolved document what a DID URL names. No endpoint is ever fetched.

use sidelight_protocol::json::Json;
use sidelight_protocol::multihash::hashes_to;
use sidelight_protocol::{Key, Service};

use crate::document::Writer;
use crate::{Error, ErrorKind, Media, Query, Resolved, Style, relative};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A document, a key or a service.
    Json(String),
    /// At least one.
    Urls(Vec<String>),
}

impl Query<'_> {
    pub fn style(&self, media: Media) -> Style {
        Style {
            context: media != Media::DidJson,
            absolute: self.options.expand_relative_urls,
        }
    }

    /// `media` is a type of document, or a list of URIs.
    pub fn dereference(&self, resolved: &Resolved<'_>, media: Media) -> Result<Content, Error> {
        if let Some(unknown) = &self.unknown {
            return Err(ErrorKind::NotFound.because(unknown));
        }
        let services = self.services(resolved)?;
        if media == Media::UriList {
            return self.urls(&services);
        }
        let (mut out, document) = (String::new(), &resolved.state.document);
        let mut writer = Writer::new(&mut out, resolved.did.text, self.style(media));
        let fragment = self.decoded_fragment();
        // Outside its document, a relative id would name nothing.
        writer.style.absolute |= fragment.is_some();
        let key = document
            .keys
            .iter()
            .find(|key| Some(&*key.id) == fragment.as_deref());
        let service = services
            .iter()
            .find(|service| Some(&*service.id) == fragment.as_deref());
        match (key, service, fragment) {
            (Some(key), ..) => writer.key(key, true),
            (_, Some(service), _) => writer.service(service, true),
            (.., Some(fragment)) => {
                return Err(ErrorKind::NotFound
                    .because(format!("the document has no key or service #{fragment}")));
            }
            _ => writer.document(
                &document.keys,
                document.services.is_some().then(|| services.into_iter()),
            ),
        }
        self.check_relationship(key)?;
        Ok(Content::Json(out))
    }

    fn services<'s>(&self, resolved: &'s Resolved<'_>) -> Result<Vec<&'s Service>, Error> {
        let id = self
            .options
            .service
            .as_deref()
            .map(|id| match id.split_once('#') {
                Some((base, fragment))
                    if ["", resolved.did.text, resolved.did.short_form].contains(&base) =>
                {
                    fragment
                }
                _ => id,
            });
        let selected: Vec<_> = (resolved.state.document.services().iter())
            .filter(|service| id.is_none_or(|id| id == service.id))
            .filter(|service| {
                self.options
                    .service_type
                    .as_ref()
                    .is_none_or(|kind| service.kind.json().string().is_ok_and(|own| own == *kind))
            })
            .collect();
        if selected.is_empty() && self.options.selects_services() {
            return Err(ErrorKind::NotFound.because("the document has no such service"));
        }
        Ok(selected)
    }

    fn urls(&self, services: &[&Service]) -> Result<Content, Error> {
        if !self.options.selects_services() {
            return Err(ErrorKind::RepresentationNotSupported
                .because("text/uri-list needs the parameter service or serviceType"));
        }
        self.check_relationship(None)?;
        let mut urls = Vec::new();
        for endpoint in services
            .iter()
            .filter_map(|service| service.endpoint.json().string().ok())
        {
            urls.extend(relative::join(
                &endpoint,
                self.options.relative_ref.as_deref().unwrap_or_default(),
                self.fragment,
            )?);
        }
        match urls.is_empty() {
            true => {
                Err(ErrorKind::NotFound.because("no selected service has a URL as its endpoint"))
            }
            false => Ok(Content::Urls(urls)),
        }
    }

    fn check_relationship(&self, key: Option<&Key>) -> Result<(), Error> {
        match (self.options.relationship, key) {
            (Some(_), None) => {
                Err(ErrorKind::InvalidVerificationMethod.because("the DID URL does not name a key"))
            }
            (Some(purpose), Some(key)) if !key.purposes.contains(&purpose) => {
                Err(ErrorKind::InvalidRelationship.because(format!(
                    "the key #{} is not listed under {}",
                    key.id,
                    purpose.name()
                )))
            }
            _ => Ok(()),
        }
    }

    /// `hl` is a multibase multihash of the whole document: as served in any type, or in canonical
    /// form.
    pub(crate) fn check_hashlink(
        &self,
        hashlink: &str,
        resolved: &Resolved<'_>,
    ) -> Result<(), Error> {
        let decoded = Some(hashlink)
            .filter(|text| text.len() <= 300)
            .and_then(|text| cid::multibase::decode(text.strip_prefix("hl:").unwrap_or(text)).ok());
        let (_, multihash) = (decoded
            .filter(|(_, bytes)| cid::multihash::Multihash::<128>::from_bytes(bytes).is_ok()))
        .ok_or_else(|| {
            ErrorKind::InvalidDidUrl.because("hl must be a multibase multihash, such as zQm…")
        })?;
        let matches = [Media::Did, Media::DidJson].into_iter().any(|media| {
            let served = resolved.document(self.style(media));
            let canonical = || Json::parse(&served).ok()?.canonical(served.len());
            hashes_to(&multihash, served.as_bytes())
                || canonical().is_some_and(|text| hashes_to(&multihash, text.as_str().as_bytes()))
        });
        if matches {
            Ok(())
        } else {
            Err(ErrorKind::NotFound.because("the document does not match the hash in hl"))
        }
    }
}
