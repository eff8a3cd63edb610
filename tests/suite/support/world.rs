//! A random history from a seed: honest and dishonest operations, locks, low fees, late files,
//! forks, and header times that go backwards.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use sidelight_protocol::{LockId, Request};

use super::*;

pub struct World {
    pub devnet: Devnet,
    pub random: fastrand::Rng,
    pub owners: Vec<Controller>,
    past: Vec<Vec<Request>>,
    withheld: Vec<String>,
    lock: Option<LockId>,
}

impl World {
    pub fn new(seed: u64) -> World {
        let types = [None, Some("0001"), Some("0005"), Some("x")];
        let owners: Vec<_> = (0..24)
            .map(|at| {
                Controller::with(
                    &format!("{seed} {at}"),
                    types[at % 4],
                    &Controller::first_patch("any"),
                )
            })
            .collect();
        let past = vec![Vec::new(); owners.len()];
        World {
            devnet: devnet(),
            random: fastrand::Rng::with_seed(seed),
            owners,
            past,
            withheld: Vec::new(),
            lock: None,
        }
    }

    /// A world with `steps` behind it.
    pub fn after(seed: u64, steps: u32) -> World {
        let mut world = World::new(seed);
        (0..steps).for_each(|_| world.step());
        world
    }

    /// A new DID takes this one's place, and the old one gets no more operations.
    pub fn replace_owner(&mut self, at: usize) {
        self.owners[at] = Controller::new(&self.random.u128(..).to_string());
        self.past[at].clear();
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    fn operation(&mut self, at: usize) -> Request {
        let (random, owner, past) = (&mut self.random, &mut self.owners[at], &mut self.past[at]);
        let patch = add_service(
            ["a", "b", "c"][random.usize(..3)],
            &format!("https://example.com/{}", random.u32(..)),
        );
        let request = match random.u32(..40) {
            _ if past.is_empty() => owner.create(),
            0..4 => owner.create(),
            4..12 => past[random.usize(..past.len())].clone(),
            12..16 => owner.clone().update(&patch),
            16..18 => {
                let mut looping = owner.clone();
                looping.next_key = random.u32(..owner.next_key);
                looping.update(&patch)
            }
            18..22 => owner.recover(&patch),
            22 if random.u32(..3) == 0 => owner.deactivate(),
            _ => owner.update(&patch),
        };
        past.push(request.clone());
        request
    }

    fn batch(&mut self) {
        let count = self.random.usize(1..10);
        let chosen = self.random.choose_multiple(0..self.owners.len(), count);
        let requests: Vec<_> = chosen.into_iter().map(|at| self.operation(at)).collect();
        let lock = self.lock.clone().filter(|_| self.one_in(4));
        let mut batch = self.devnet.store(&requests, lock.as_ref());
        if lock.is_some() {
            batch.anchor = format!("150.{}", batch.uri(FileKind::CoreIndex));
        }
        // A file that is already out cannot be taken back, so only one that no other batch can
        // share is withheld.
        let (_, uri) = &batch.files[self.random.usize(..batch.files.len())];
        if self.one_in(4) && self.devnet.users(uri) == 1 {
            self.devnet.withhold(uri);
            self.withheld.push(uri.clone());
        }
        let writer = (lock.is_some() || self.one_in(8)).then_some("busy");
        let fee = self.one_in(12).then_some(300);
        self.devnet.write(
            &batch.anchor,
            &Anchoring {
                writer,
                fee,
                ..Anchoring::default()
            },
        );
    }

    pub fn block(&mut self) {
        if self.one_in(8) {
            self.lock = Some(self.devnet.chain().lock(
                &Devnet::key("busy"),
                self.devnet.network.lock_duration,
                50_000_000,
            ));
        }
        (0..self.random.u32(..4)).for_each(|_| self.batch());
        let jump = self.random.i32(-3000..40_000);
        let mut chain = self.devnet.chain();
        chain.time = chain
            .time
            .saturating_add_signed(if jump % 3 == 0 { -2000 } else { jump });
        chain.mine();
    }

    pub fn step(&mut self) {
        match self.random.u32(..10) {
            0..2 => {
                let depth = self.random.u32(1..6).min(self.devnet.chain().height() - 1);
                self.devnet.chain().rewind(depth);
                (0..self.random.u32(..depth + 2)).for_each(|_| self.block());
            }
            2..4 if !self.withheld.is_empty() => self.publish_one(),
            _ => self.block(),
        }
    }

    /// Peers do not tell that a block was declared invalid, so they are followed only to a longer
    /// chain.
    pub fn outgrow_forks(&mut self) {
        while !self.devnet.chain().is_longest() {
            self.block();
        }
    }

    fn publish_one(&mut self) {
        self.devnet.publish(
            &self
                .withheld
                .swap_remove(self.random.usize(..self.withheld.len())),
        );
    }

    pub fn publish_all_but(&mut self, left: usize) {
        (left..self.withheld.len()).for_each(|_| self.publish_one());
    }

    pub fn publish_all(&mut self) {
        self.withheld
            .drain(..)
            .for_each(|uri| self.devnet.publish(&uri));
    }

    /// Waits until the node has the tip, and lacks only files that are withheld.
    pub fn settle(&self, node: &Running) {
        node.catch_up(&self.devnet);
        until("late files", || {
            let pending = node.list("/anchors?outcome=pending&");
            pending.iter().all(|anchor| {
                self.withheld
                    .iter()
                    .any(|uri| anchor["missing"]["cid"] == **uri)
            })
        });
    }
}

/// What a consumer of the feed knows.
#[derive(Clone, Default)]
pub struct Folded {
    pub states: BTreeMap<String, (Value, Value)>,
    pub deactivated: BTreeSet<String>,
    pub documents: BTreeMap<String, Value>,
    pub seq: u64,
}

impl Folded {
    /// Reads on, and checks that the events have no gap and tell a possible story.
    pub fn follow(&mut self, node: &Client) -> Vec<Value> {
        let mut events = node.events(self.seq, "&documents=true");
        for event in &mut events {
            let current = event
                .as_object_mut()
                .unwrap()
                .remove("current")
                .unwrap_or_default();
            self.seq += 1;
            assert_eq!(event["seq"], self.seq);
            let Some(did) = event["did"].as_str() else {
                continue;
            };
            let state = (event["versionId"].clone(), event["digest"].clone());
            let before = if event["change"] == "removed" {
                self.states.remove(did)
            } else {
                self.states.insert(did.to_owned(), state.clone())
            };
            assert_eq!(before.is_none(), event["change"] == "created", "{event}");
            assert_ne!(before, Some(state), "{event}");
            if event["deactivated"].as_bool().unwrap() {
                self.deactivated.insert(did.to_owned());
            } else {
                self.deactivated.remove(did);
            }
            match &current["document"] {
                Value::Null => self.documents.remove(did),
                document => self.documents.insert(did.to_owned(), document.clone()),
            };
            assert!(current["seq"].as_u64() >= Some(self.seq));
            assert_eq!(event["versionId"].is_null(), event["change"] == "removed");
        }
        events
    }
}
