//! Resolution options and DID parameters, which share their names.

use sidelight_protocol::{AnchorNumber, Purpose};

use crate::{Error, ErrorKind, time};

/// Which state of a DID is wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum When {
    #[default]
    Now,
    Version(AnchorNumber),
    /// Unix seconds.
    Time(i64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub when: When,
    pub accept: Option<String>,
    pub expand_relative_urls: bool,
    pub relationship: Option<Purpose>,
    pub service: Option<String>,
    pub service_type: Option<String>,
    pub relative_ref: Option<String>,
    pub hashlink: Option<String>,
    given: Vec<String>,
}

impl Options {
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let invalid =
            |rule: &str| ErrorKind::InvalidOptions.because(format!("{name} must be {rule}"));
        let flag = || value.parse::<bool>().map_err(|_| invalid("true or false"));
        if self.given.iter().any(|given| given == name) {
            return Err(ErrorKind::InvalidDidUrl.because(format!("{name} is given twice")));
        }
        match name {
            "versionId" | "versionTime" if self.when != When::Now => {
                return Err(
                    ErrorKind::InvalidOptions.because("give versionId or versionTime, not both")
                );
            }
            "versionId"
                if value.is_empty() || !value.bytes().all(|digit| digit.is_ascii_digit()) =>
            {
                return Err(invalid(
                    "a decimal number, as in the versionId of a DID's metadata",
                ));
            }
            "versionId" => {
                self.when = When::Version(AnchorNumber(value.parse().unwrap_or(u64::MAX)))
            }
            "versionTime" => {
                self.when = When::Time(
                    time::parse(value)
                        .ok_or_else(|| invalid("a time such as 2024-05-10T17:00:00Z"))?,
                )
            }
            "expandRelativeUrls" => self.expand_relative_urls = flag()?,
            // Nothing is cached, so every answer honours it.
            "noCache" => _ = flag()?,
            "verificationRelationship" => {
                let known = Purpose::ALL.map(Purpose::name).join(", ");
                self.relationship =
                    Some(Purpose::parse(value).ok_or_else(|| invalid(&format!("one of {known}")))?);
            }
            "accept" => self.accept = Some(value.to_owned()),
            "service" => self.service = Some(value.to_owned()),
            "serviceType" => self.service_type = Some(value.to_owned()),
            "relativeRef" => self.relative_ref = Some(value.to_owned()),
            "hl" => self.hashlink = Some(value.to_owned()),
            _ => {
                let name: String = name.chars().take(60).collect();
                return Err(ErrorKind::FeatureNotSupported
                    .because(format!("the option or parameter {name:?} is not supported")));
            }
        }
        self.given.push(name.to_owned());
        Ok(())
    }

    pub(crate) fn selects_services(&self) -> bool {
        self.service.is_some() || self.service_type.is_some()
    }
}
