//! The parts of a resolution on which sidelight and ION must agree.

use sidelight_protocol::json::Json;

/// ION's metadata is a part of ours, so only these are compared.
const MEMBERS: [&[&str]; 7] = [
    &["didDocument"],
    &["didDocumentMetadata", "canonicalId"],
    &["didDocumentMetadata", "equivalentId"],
    &["didDocumentMetadata", "deactivated"],
    &["didDocumentMetadata", "method", "published"],
    &["didDocumentMetadata", "method", "updateCommitment"],
    &["didDocumentMetadata", "method", "recoveryCommitment"],
];
pub const MAX_BYTES: usize = 64 << 20;

pub struct Answer {
    pub status: u16,
    pub body: String,
}

impl Answer {
    /// In canonical form. Documents are strangers' JSON, which `serde_json` may refuse.
    fn member(&self, path: &[&'static str]) -> Option<String> {
        let mut json = Json::parse(&self.body).ok()?;
        for name in path {
            json = json.some_fields([*name]).ok()?[0].value?;
        }
        Some(json.canonical(MAX_BYTES)?.as_str().to_owned())
    }

    /// Whether it says what the DID is, or that there is none. A web server's own 404 does not.
    pub fn is_verdict(&self) -> bool {
        match self.status {
            200 | 410 => self.member(&["didDocument"]).is_some(),
            404 => self.member(&["code"]).as_deref() == Some(r#""did_not_found""#),
            _ => false,
        }
    }

    /// The status, and the start of the body.
    pub fn words(&self) -> String {
        format!("HTTP {}: {:.200}", self.status, self.body.trim())
    }

    /// What differs, if anything does.
    pub fn difference_from(&self, theirs: &Answer) -> Option<String> {
        if self.status != theirs.status {
            let name = |status| match status {
                200 => "active",
                410 => "deactivated",
                _ => "not found",
            };
            return Some(format!(
                "it is {} here, and {} there",
                name(self.status),
                name(theirs.status)
            ));
        }
        let differing = MEMBERS
            .into_iter()
            .filter(|path| self.member(path) != theirs.member(path));
        let names: Vec<&str> = differing.filter_map(|path| path.last().copied()).collect();
        (!names.is_empty()).then(|| format!("the two differ in {}", names.join(", ")))
    }
}
