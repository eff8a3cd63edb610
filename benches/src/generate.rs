//! Large histories.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use rayon::prelude::*;
use serde_json::{Value, json};
use sidelight_devnet::{Anchoring, Conditions, Controller, Devnet, Fault, add_service};
use sidelight_protocol::files::FileKind;
use sidelight_protocol::{Hash, LockId, Request};

const BATCH: usize = 10_000;
/// Of each batch. The rest are updates, recovers and deactivates, as 16 to 3 to 1.
const CREATES: usize = 7500;
const ANCHORS_PER_BLOCK: usize = 300;
const FULL_BLOCK_BATCHES: usize = 60;
const SAMPLED: usize = 200_000;

pub struct Generator<'a> {
    devnet: &'a Devnet,
    /// One for each writer of a full block.
    locks: Vec<LockId>,
    owners: HashMap<String, Controller>,
}

/// A create whose commitments are to no key, which is much quicker to make and no different to
/// store.
fn keyless(name: &str) -> Request {
    Controller::creating(
        None,
        &Controller::first_patch(name),
        ["update", "recovery"].map(|chain| Hash::of(format!("{name} {chain}"))),
    )
}

impl<'a> Generator<'a> {
    pub fn new(devnet: &'a Devnet) -> Generator<'a> {
        let lock = |at| {
            devnet.chain().lock(
                &Devnet::key(&format!("bulk {at}")),
                devnet.network.lock_duration,
                2_000_000_000,
            )
        };
        let locks = (0..FULL_BLOCK_BATCHES).map(lock).collect();
        devnet.mine();
        Generator {
            devnet,
            locks,
            owners: HashMap::new(),
        }
    }

    fn write(&self, anchor: &str, writer: usize) {
        self.devnet.write(
            anchor,
            &Anchoring {
                writer: Some(&format!("bulk {writer}")),
                fee: Some(100_000),
                ..Anchoring::default()
            },
        );
    }

    /// A batch in each block. Each signed operation is on a DID drawn evenly from all that came
    /// before.
    pub fn grow(&self, dids: usize, sample: &str) -> Result<Value> {
        let (mut random, mut touched) = (fastrand::Rng::with_seed(1), vec![false; dids]);
        let mut draw = |before: usize| {
            std::iter::repeat_with(|| random.usize(..before))
                .find(|at| !std::mem::replace(&mut touched[*at], true))
        };
        let plans: Vec<(usize, Vec<usize>)> = (0..dids)
            .step_by(CREATES)
            .map(|first| {
                (
                    first,
                    (CREATES..BATCH)
                        .filter(|_| first > 0)
                        .filter_map(|_| draw(first))
                        .collect(),
                )
            })
            .collect();
        let batches: Vec<(String, usize, Vec<String>)> = plans
            .par_iter()
            .map(|(first, targets)| {
                let name = |at: usize| format!("grown {at}");
                let creates = (*first..dids.min(first + CREATES)).map(|at| {
                    if touched[at] {
                        Controller::new(&name(at)).create()
                    } else {
                        keyless(&name(at))
                    }
                });
                let mut requests: Vec<Request> = creates.collect();
                let sampled = requests
                    .iter()
                    .step_by(dids.div_ceil(SAMPLED))
                    .map(|create| format!("did:ion:{}\n", create.suffix()))
                    .collect();
                requests.extend(targets.iter().enumerate().map(|(slot, at)| {
                    match slot % 20 {
                        0 => Controller::new(&name(*at)).deactivate(),
                        1..4 => Controller::new(&name(*at))
                            .recover(&Controller::first_patch(&format!("{at} again"))),
                        _ => Controller::new(&name(*at)).update(&add_service(
                            "second",
                            &format!("https://{at}.example.com/"),
                        )),
                    }
                }));
                (
                    self.devnet.store(&requests, Some(&self.locks[0])).anchor,
                    requests.len(),
                    sampled,
                )
            })
            .collect();
        for (anchor, ..) in &batches {
            self.write(anchor, 0);
            self.devnet.mine();
        }
        std::fs::write(
            sample,
            batches
                .iter()
                .flat_map(|(.., sampled)| sampled)
                .map(String::as_str)
                .collect::<String>(),
        )?;
        Ok(json!({"operations": batches.iter().map(|(_, count, _)| count).sum::<usize>()}))
    }

    /// Anchors each in a batch of its own, as many in a block as count.
    fn one_by_one(&self, anchors: &[String]) {
        for block in anchors.chunks(ANCHORS_PER_BLOCK) {
            block
                .iter()
                .enumerate()
                .for_each(|(writer, anchor)| self.write(anchor, writer));
            self.devnet.mine();
        }
    }

    /// Creates the DID if it is new, and updates it `times` without making its document larger.
    pub fn update(&mut self, name: &str, times: usize) -> Value {
        self.update_with(name, times, |_| {
            add_service("home", "https://home.example.com/")
        })
    }

    /// The same with 18 more services at each update.
    pub fn swell(&mut self, name: &str, times: usize) -> Value {
        self.update_with(name, times, |owner| {
            let service = |at| json!({"id": format!("{:x}", owner.next_key * 18 + at), "type": "t", "serviceEndpoint": {}});
            json!({"action": "add-services", "services": (0..18).map(service).collect::<Value>()}).to_string()
        })
    }

    /// An update that commits to the DID's first key again. It never applies, so anyone can anchor
    /// it once more.
    pub fn anchor_a_loop(&self, name: &str) -> Value {
        let mut owner = self.owners[name].clone();
        owner.next_key = Controller::new(name).update_key;
        self.one_by_one(&[self.devnet.store(&[owner.update("")], None).anchor]);
        json!({})
    }

    fn update_with(
        &mut self,
        name: &str,
        times: usize,
        patch: impl Fn(&Controller) -> String,
    ) -> Value {
        let mut requests = Vec::from_iter(
            (!self.owners.contains_key(name)).then(|| Controller::new(name).create()),
        );
        let own = self
            .owners
            .entry(name.to_owned())
            .or_insert_with(|| Controller::new(name));
        requests.extend((0..times).map(|_| own.update(&patch(own))));
        let did = own.did();
        let anchors: Vec<_> = requests
            .into_iter()
            .map(|request| self.devnet.store(&[request], None).anchor)
            .collect();
        self.one_by_one(&anchors);
        json!({"did": did})
    }

    /// What a stranger can anchor on a DID: its create again, its last update again, and updates by
    /// other keys.
    pub fn bury(&mut self, name: &str, times: usize) -> Value {
        let answer = self.update(name, 1);
        let mut stranger = Controller::new(name);
        stranger.update_key = u32::MAX;
        let junk = [
            Controller::new(name).create(),
            Controller::new(name).update(&add_service("home", "https://home.example.com/")),
            stranger.update(""),
        ];
        let anchors = junk.map(|request| self.devnet.store(&[request], None).anchor);
        self.one_by_one(
            &anchors
                .iter()
                .cycle()
                .take(times)
                .cloned()
                .collect::<Vec<_>>(),
        );
        answer
    }

    /// Anchors small batches as the public network has them: three in ten are lost, a block takes
    /// one to five seconds to find, and the source takes 100 requests at once.
    pub fn strain(&self, count: usize) -> Value {
        let (mut anchors, mut blocks, mut lost) = (Vec::new(), 0, 0);
        for at in 0..count {
            let batch = self
                .devnet
                .store(&[keyless(&format!("strained {at}"))], None);
            if at % 10 < 3 {
                self.devnet.withhold(batch.uri(FileKind::CoreIndex));
                lost += 1;
            } else {
                blocks += batch.files.len();
            }
            anchors.push(batch.anchor);
        }
        self.one_by_one(&anchors);
        let latency = Duration::from_secs(1)..=Duration::from_secs(5);
        self.devnet.ipfs.link.set(Conditions {
            latency,
            max_open: Some(100),
            ..Conditions::default()
        });
        self.devnet.ipfs.set_fault(Fault::Searching);
        json!({"blocks": blocks, "lost": lost})
    }

    /// A long chain with few anchors. Their batches have 1 to 20 creates, and three in ten are
    /// lost.
    pub fn like_mainnet(&self, blocks: usize, anchors: usize) -> Value {
        let mut dids = 0;
        for at in 0..anchors {
            let creates = (0..=at / 10 % 20).map(|place| keyless(&format!("mainnet {at} {place}")));
            let creates: Vec<Request> = creates.collect();
            let batch = self.devnet.store(&creates, None);
            if at % 10 < 3 {
                self.devnet.withhold(batch.uri(FileKind::CoreIndex));
            } else {
                dids += creates.len();
            }
            self.write(&batch.anchor, at % 5);
            for _ in 0..blocks / anchors {
                self.devnet.mine();
            }
        }
        json!({"dids": dids})
    }

    /// Puts 600,000 operations into the mempool: creates, and an update for each.
    pub fn fill_a_block(&self) -> Value {
        let pair = |pair: usize| {
            let mut owners: Vec<_> = (0..BATCH)
                .map(|at| Controller::new(&format!("full {pair} {at}")))
                .collect();
            let creates: Vec<_> = owners.iter().map(Controller::create).collect();
            let updates: Vec<_> = owners
                .iter_mut()
                .map(|own| own.update(&add_service("second", "https://second.example.com/")))
                .collect();
            [(creates, 2 * pair), (updates, 2 * pair + 1)].map(|(requests, writer)| {
                self.devnet
                    .store(&requests, Some(&self.locks[writer]))
                    .anchor
            })
        };
        let anchors: Vec<String> = (0..FULL_BLOCK_BATCHES / 2)
            .into_par_iter()
            .flat_map_iter(pair)
            .collect();
        anchors
            .iter()
            .enumerate()
            .for_each(|(writer, anchor)| self.write(anchor, writer));
        json!({"operations": FULL_BLOCK_BATCHES * BATCH})
    }
}
