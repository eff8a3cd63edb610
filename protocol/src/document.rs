//! A DID's keys and services, and the patches that change them.

use serde::{Deserialize, Serialize};

use crate::by_id::ById;
use crate::json::JsonText;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Authentication,
    AssertionMethod,
    KeyAgreement,
    CapabilityInvocation,
    CapabilityDelegation,
}

impl Purpose {
    pub const ALL: [Purpose; 5] = [
        Purpose::Authentication,
        Purpose::AssertionMethod,
        Purpose::KeyAgreement,
        Purpose::CapabilityInvocation,
        Purpose::CapabilityDelegation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Purpose::Authentication => "authentication",
            Purpose::AssertionMethod => "assertionMethod",
            Purpose::KeyAgreement => "keyAgreement",
            Purpose::CapabilityInvocation => "capabilityInvocation",
            Purpose::CapabilityDelegation => "capabilityDelegation",
        }
    }

    pub fn parse(name: &str) -> Option<Purpose> {
        Purpose::ALL
            .into_iter()
            .find(|purpose| purpose.name() == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    /// Base64url characters only.
    pub id: String,
    /// A JSON string.
    pub kind: JsonText,
    /// A JSON object or `null`, never inspected.
    pub jwk: JsonText,
    pub purposes: Vec<Purpose>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// Base64url characters only.
    pub id: String,
    /// A JSON string.
    pub kind: JsonText,
    /// A JSON string, object or `null`.
    pub endpoint: JsonText,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub keys: Vec<Key>,
    /// An empty list shows in answers, and an absent one does not.
    pub services: Option<Vec<Service>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Patch {
    Replace(Document),
    AddKeys(Vec<Key>),
    RemoveKeys(Vec<String>),
    AddServices(Vec<Service>),
    RemoveServices(Vec<String>),
}

impl Document {
    pub fn services(&self) -> &[Service] {
        self.services.as_deref().unwrap_or_default()
    }

    /// How many keys and services it has.
    pub(crate) fn size(&self) -> usize {
        self.keys.len() + self.services().len()
    }

    /// One call costs the size of the document plus that of the patches, so give it many at once.
    pub(crate) fn apply(&mut self, mut patches: Vec<Patch>) {
        let is_replace = |patch: &Patch| matches!(patch, Patch::Replace(_));
        if let Some(last) = patches.iter().rposition(is_replace)
            && let Some(Patch::Replace(document)) = patches.drain(..=last).next_back()
        {
            *self = document;
        }
        if patches.is_empty() {
            return;
        }
        let mut keys = ById::new(std::mem::take(&mut self.keys));
        let mut services = self.services.take().map(ById::new);
        for patch in patches {
            match (patch, &mut services) {
                (Patch::AddKeys(added), _) => added.into_iter().for_each(|key| keys.put(key)),
                (Patch::RemoveKeys(ids), _) => ids.iter().for_each(|id| keys.remove(id)),
                (Patch::AddServices(added), services) => {
                    let services = services.get_or_insert_with(|| ById::new(Vec::new()));
                    added.into_iter().for_each(|service| services.put(service));
                }
                (Patch::RemoveServices(ids), Some(services)) => {
                    ids.iter().for_each(|id| services.remove(id))
                }
                (Patch::RemoveServices(_), None) | (Patch::Replace(_), _) => {}
            }
        }
        self.keys = keys.into_vec();
        self.services = services.map(ById::into_vec);
    }

    /// ION copies a document before an update, and its copy turns every `null` into `{}`.
    pub(crate) fn fill_nulls(&mut self) {
        self.keys.iter_mut().for_each(|key| key.jwk.fill_nulls());
        self.services
            .iter_mut()
            .flatten()
            .for_each(|service| service.endpoint.fill_nulls());
    }
}

#[cfg(test)]
mod tests {
    use super::Patch::*;
    use super::*;
    use crate::testing::{join, json, table};

    /// Words such as `a1`: an id of one letter, and a value that tells entries of that id apart.
    fn entries(words: &str) -> impl Iterator<Item = (String, JsonText)> {
        let words = words.split_whitespace();
        words.map(|word| (word[..1].into(), JsonText::of(json(&word[1..]))))
    }

    fn keys(words: &str) -> Vec<Key> {
        let key = |(id, jwk): (_, JsonText)| Key {
            id,
            kind: jwk.clone(),
            jwk,
            purposes: vec![],
        };
        entries(words).map(key).collect()
    }

    fn services(words: &str) -> Vec<Service> {
        let service = |(id, kind): (_, JsonText)| Service {
            id,
            endpoint: kind.clone(),
            kind,
        };
        entries(words).map(service).collect()
    }

    fn ids(words: &str) -> Vec<String> {
        words.split(' ').map(String::from).collect()
    }

    /// The keys, and the services if their list exists, after patching the keys `a1 b1`.
    fn patched(patches: &[Patch]) -> String {
        let mut document = Document {
            keys: keys("a1 b1"),
            services: None,
        };
        document.apply(patches.to_vec());
        let keys = join(
            document
                .keys
                .iter()
                .map(|key| format!("{}{}", key.id, key.jwk)),
        );
        let Some(list) = document.services else {
            return keys;
        };
        let services = list.iter().map(|one| format!("{}{}", one.id, one.endpoint));
        format!("{keys} [{}]", join(services))
    }

    #[test]
    fn patches_apply_in_order() {
        let add = |words| AddServices(services(words));
        let replace = || {
            Replace(Document {
                keys: keys("z1"),
                services: None,
            })
        };
        table! { patched;
            "a new key is appended": &[AddKeys(keys("c1"))] => "a1,b1,c1";
            "a known key keeps its place": &[AddKeys(keys("c1 a2"))] => "a2,b1,c1";
            "removing keys, one unknown": &[RemoveKeys(ids("z a"))] => "b1";
            "removed and added again": &[RemoveKeys(ids("a")), AddKeys(keys("a2"))] => "b1,a2";
            "adding no service makes the list": &[add("")] => "a1,b1 []";
            "a known service keeps its place": &[add("s1 t1"), add("u1 s2")] => "a1,b1 [s2,t1,u1]";
            "removing the last service": &[add("s1"), RemoveServices(ids("s"))] => "a1,b1 []";
            "removing makes no list": &[RemoveServices(ids("s"))] => "a1,b1";
            "removing a key spares a service": &[add("a2"), RemoveKeys(ids("a"))] => "b1 [a2]";
            "removing a service spares a key":
                &[add("a2 s1"), RemoveServices(ids("a"))] => "a1,b1 [s1]";
            "replace drops all else": &[add("s1"), replace()] => "z1";
            "a patch after replace": &[replace(), AddKeys(keys("a2"))] => "z1,a2";
        }
    }

    #[test]
    fn a_long_list_is_patched_as_a_short_one_is() {
        let letters: Vec<String> = ('c'..='z').map(|letter| format!("{letter}1")).collect();
        let patches = [
            AddKeys(keys(&letters.join(" "))),
            RemoveKeys(ids("a y")),
            AddKeys(keys("z2 a2 b2 a3")),
            RemoveKeys(ids("y x")),
        ];
        assert_eq!(
            patched(&patches),
            format!("b2,{},z2,a3", letters[..21].join(","))
        );
    }

    #[test]
    fn nulls_in_keys_and_services_become_objects() {
        let filled = |value: &str| {
            let entry = format!("a{value}");
            let mut document = Document {
                keys: keys(&entry),
                services: Some(services(&entry)),
            };
            document.fill_nulls();
            [&document.keys[0].jwk, &document.services()[0].endpoint].map(JsonText::to_string)
        };
        table! { filled;
            "the whole value": "null" => ["{}"; 2];
            "nested": r#"{"a":[null,1],"b":null}"# => [r#"{"a":[{},1],"b":{}}"#; 2];
            "not in strings": r#"{"null":"\"null"}"# => [r#"{"null":"\"null"}"#; 2];
        }
    }
}
