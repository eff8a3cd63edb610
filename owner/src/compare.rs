//! Holds changes against the document that the DID has now.

use crate::{Changes, Document, Error, Part};

/// The protocol ignores the removal of what is absent, so a mistyped id would leave a key in force.
pub(crate) fn check_removals(changes: &Changes, document: &Document) -> Result<(), Error> {
    for (what, ids, parts) in [
        ("key", &changes.removed_keys, &document.keys),
        ("service", &changes.removed_services, &document.services),
    ] {
        let present: Vec<&str> = parts.iter().map(Part::id).collect();
        if let Some(id) = ids.iter().find(|id| !present.contains(&id.as_str())) {
            let has = match present.is_empty() {
                true => "none".to_owned(),
                false => present.join(", "),
            };
            return Err(Error::Invalid(format!(
                "the DID has no {what} {id} to remove; it has {has}"
            )));
        }
    }
    Ok(())
}

/// A warning, if a recovery leaves out something that the document has.
pub(crate) fn dropped(changes: &Changes, document: &Document) -> Option<String> {
    let keys = (document.keys.iter().map(Part::id))
        .filter(|id| !changes.keys.iter().any(|key| key.id == *id));
    let services = (document.services.iter().map(Part::id))
        .filter(|id| !changes.services.iter().any(|service| service.id == *id));
    let ids: Vec<&str> = keys.chain(services).collect();
    let list = ids.join(", #");
    (!ids.is_empty()).then(|| format!("a recover replaces the whole document, and drops #{list}"))
}
