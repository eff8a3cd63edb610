use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value;
use sidelight_devnet::Step;
use sidelight_protocol::json::Json;
use ureq::http::{HeaderMap, Request};

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Response {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes)
            .unwrap_or_else(|error| panic!("{error}: {} {}", self.status, self.text()))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    agent: ureq::Agent,
}

impl Client {
    pub fn new(url: &str) -> Client {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .accept("");
        Client {
            url: url.to_owned(),
            agent: config
                .timeout_global(Some(Duration::from_secs(90)))
                .build()
                .into(),
        }
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Result<Response, ureq::Error> {
        let request = headers
            .iter()
            .fold(Request::builder(), |request, (name, value)| {
                request.header(*name, *value)
            });
        let request = request.method(method).uri(format!("{}{path}", self.url));
        let response = if method == "POST" {
            self.agent.run(request.body(body)?)
        } else {
            self.agent.run(request.body(())?)
        };
        let (head, mut body) = response?.into_parts();
        Ok(Response {
            status: head.status.as_u16(),
            headers: head.headers,
            bytes: body.with_config().limit(1 << 30).read_to_vec()?,
        })
    }

    #[track_caller]
    pub fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Response {
        self.try_send("GET", path, headers, "").unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.get_with(path, &[])
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: &str) -> Response {
        self.try_send("POST", path, &[], body).unwrap()
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        let response = self.get(path);
        assert_eq!(response.status, 200, "{path}: {}", response.text());
        response.json()
    }

    pub fn resolve(&self, did: &str) -> Response {
        self.get(&format!("/identifiers/{did}"))
    }

    /// The code in a resolution's `Sidelight-Stale`, which is empty while the node is current.
    pub fn stale(&self, did: &str) -> String {
        self.resolve(did).header("sidelight-stale").to_owned()
    }

    /// The ids of a DID's services.
    #[track_caller]
    pub fn services(&self, did: &str) -> Vec<String> {
        let services = self.json(&format!("/identifiers/{did}"))["didDocument"]["service"].take();
        services
            .as_array()
            .into_iter()
            .flatten()
            .map(|service| service["id"].as_str().unwrap()[1..].to_owned())
            .collect()
    }

    /// Every item of a listing, read in small pages. `path` ends in `?` or `&`.
    pub fn list(&self, path: &str) -> Vec<Value> {
        let (mut items, mut after) = (Vec::new(), String::new());
        loop {
            let page = self.json(&format!("{path}limit=37{after}"));
            items.extend(page["items"].as_array().unwrap().iter().cloned());
            let Some(next) = page["next"].as_str() else {
                return items;
            };
            after = format!("&after={next}");
        }
    }

    /// The feed after `seq`. `filter` begins with `&`.
    pub fn events(&self, seq: u64, filter: &str) -> Vec<Value> {
        let mut events: Vec<Value> = Vec::new();
        loop {
            let after = events
                .last()
                .map_or(seq, |last| last["seq"].as_u64().unwrap());
            let page = self.get(&format!("/events?after={after}{filter}"));
            assert_eq!(page.status, 200, "{}", page.text());
            if page.bytes.is_empty() {
                return events;
            }
            events.extend(
                page.text()
                    .lines()
                    .map(|line| serde_json::from_str::<Value>(line).unwrap()),
            );
        }
    }

    /// Each DID's version and digest, as it resolves.
    pub fn states(&self) -> BTreeMap<String, (Value, Value)> {
        let states = self.list("/dids?").into_iter().map(|item| {
            let did = item["did"].as_str().unwrap().to_owned();
            let metadata = &self.resolve(&did).json()["didDocumentMetadata"];
            assert_eq!(
                (&metadata["versionId"], &metadata["digest"]),
                (&item["versionId"], &item["digest"])
            );
            (did, (item["versionId"].clone(), item["digest"].clone()))
        });
        states.collect()
    }

    /// All that must not depend on how the node came to its chain and files.
    pub fn everything(&self) -> Value {
        let mut anchors = self.list("/anchors?");
        anchors
            .iter_mut()
            .for_each(|anchor| anchor["missing"] = anchor["missing"]["cid"].take());
        let dids = self.list("/dids?");
        // As text, since documents may hold JSON that serde_json refuses.
        let stories: Vec<_> = dids
            .iter()
            .map(|item| {
                self.get(&format!(
                    "/dids/{}/operations?limit=1000",
                    item["did"].as_str().unwrap()
                ))
            })
            .inspect(|story| {
                assert!(
                    story.text().ends_with(r#""next":null}"#),
                    "{}",
                    story.text()
                )
            })
            .map(|story| story.text().to_owned())
            .collect();
        serde_json::json!({"dids": dids, "operations": stories, "anchors": anchors, "stats": self.json("/stats")})
    }

    /// The labels of the answers that differ from ION's. Ours may add to its metadata, and word its
    /// refusals otherwise.
    pub fn disagreements(&self, step: &Step) -> Vec<String> {
        fn part(text: &str, path: &[&str]) -> Option<String> {
            let mut json = Json::parse(text).ok()?;
            for name in path {
                json = json.members().ok()?.find(|(own, _)| own == name)?.1;
            }
            Some(json.canonical(usize::MAX)?.as_str().to_owned())
        }
        let metadata = ["method", "canonicalId", "equivalentId", "deactivated"]
            .map(|name| vec!["didDocumentMetadata", name]);
        let paths: Vec<_> = [vec!["@context"], vec!["didDocument"]]
            .into_iter()
            .chain(metadata)
            .collect();
        let differing = step.answers.iter().filter_map(|expected| {
            let (ours, theirs) = (
                self.resolve(&expected.did),
                expected.body.as_ref().map_or("", |body| body.get()),
            );
            let same = |path: &[&str]| part(ours.text(), path) == part(theirs, path);
            let agrees = ours.status == expected.status
                && paths.iter().all(|path| same(path))
                && (ours.status != 404 || same(&["code"]));
            (!agrees).then(|| format!("{}: {} {}", expected.label, ours.status, ours.text()))
        });
        differing.collect()
    }
}
