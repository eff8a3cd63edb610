//! Writes DID documents. Strangers' values are already canonical JSON text, and are copied as they
//! are.

use std::borrow::Cow;

use sidelight_protocol::json::escape;
use sidelight_protocol::{Key, Purpose, Service};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style {
    pub context: bool,
    /// Ids begin with the DID rather than with `#`.
    pub absolute: bool,
}

impl Style {
    pub const ION: Style = Style {
        context: true,
        absolute: false,
    };
}

pub(crate) struct Writer<'a> {
    out: &'a mut String,
    /// Escaped for a JSON string.
    did: Cow<'a, str>,
    pub style: Style,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut String, did: &'a str, style: Style) -> Writer<'a> {
        Writer {
            out,
            did: escape(did),
            style,
        }
    }

    fn put<const N: usize>(&mut self, pieces: [&str; N]) {
        self.out.extend(pieces);
    }

    fn id(&mut self, id: &str) {
        self.out.extend([
            "\"",
            if self.style.absolute { &self.did } else { "" },
            "#",
            id,
            "\"",
        ]);
    }

    fn context(&mut self) {
        if self.style.context {
            self.out.extend([
                r#","@context":["https://www.w3.org/ns/did/v1",{"@base":""#,
                &self.did,
                r#""}]"#,
            ]);
        }
    }

    fn list<T>(
        &mut self,
        name: &str,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) {
        self.put([",\"", name, "\":["]);
        for (at, item) in items.into_iter().enumerate() {
            self.put([if at == 0 { "" } else { "," }]);
            write(self, item);
        }
        self.put(["]"]);
    }

    pub fn document<'s>(
        &mut self,
        keys: &[Key],
        services: Option<impl Iterator<Item = &'s Service>>,
    ) {
        self.out.extend([r#"{"id":""#, &self.did, "\""]);
        self.context();
        if let Some(services) = services {
            self.list("service", services, |writer, service| {
                writer.service(service, false)
            });
        }
        if !keys.is_empty() {
            self.list("verificationMethod", keys, |writer, key| {
                writer.key(key, false)
            });
        }
        for purpose in Purpose::ALL {
            let mut having = keys
                .iter()
                .filter(|key| key.purposes.contains(&purpose))
                .peekable();
            if having.peek().is_some() {
                self.list(purpose.name(), having, |writer, key| writer.id(&key.id));
            }
        }
        self.put(["}"]);
    }

    fn open(&mut self, id: &str, alone: bool) {
        self.put([r#"{"id":"#]);
        self.id(id);
        if alone {
            self.context();
        }
    }

    /// One that stands `alone` carries the document's context.
    pub fn key(&mut self, key: &Key, alone: bool) {
        self.open(&key.id, alone);
        self.out.extend([
            r#","controller":""#,
            &self.did,
            r#"","type":"#,
            key.kind.as_str(),
            r#","publicKeyJwk":"#,
            key.jwk.as_str(),
            "}",
        ]);
    }

    pub fn service(&mut self, service: &Service, alone: bool) {
        self.open(&service.id, alone);
        self.put([
            r#","type":"#,
            service.kind.as_str(),
            r#","serviceEndpoint":"#,
            service.endpoint.as_str(),
            "}",
        ]);
    }
}
