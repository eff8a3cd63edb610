//! The writer through seeded forks, outages, evictions, resends and kills.

use std::time::Duration;

use super::*;

/// A DID, and what its acknowledged operations come to.
struct Owner {
    controller: Controller,
    acknowledged: Vec<Request>,
    /// Nothing once it is deactivated.
    services: Option<Vec<String>>,
}

impl Owner {
    fn try_next(&mut self, node: &Client, random: &mut fastrand::Rng) {
        let Some(mut services) = self.services.clone() else {
            return;
        };
        let (mut next, id) = (self.controller.clone(), format!("s{}", random.u32(..)));
        let (request, services) = match random.u32(..12) {
            _ if self.acknowledged.is_empty() => (next.create(), Some(services)),
            0 => (next.deactivate(), None),
            1..3 => (next.recover(&add_service(&id, "a:b")), Some(vec![id])),
            _ => {
                let request = next.update(&add_service(&id, "a:b"));
                services.push(id);
                (request, Some(services))
            }
        };
        let response = node.post("/operations", &to_json(&request));
        if response.status == 200 {
            (self.controller, self.services) = (next, services);
            self.acknowledged.push(request);
        } else {
            assert_has(response.text(), "one operation at a time");
        }
    }

    fn is_whole(&self, node: &Client) -> bool {
        let did = self.controller.did();
        match (&self.services, node.resolve(&did).status) {
            _ if self.acknowledged.is_empty() => true,
            (Some(services), 200) => node.services(&did) == *services,
            (services, status) => services.is_none() && status == 410,
        }
    }
}

/// Something that miners and the mempool do. `seen` is every transaction that was ever sent.
fn upheaval(devnet: &Devnet, random: &mut fastrand::Rng, seen: &mut Vec<Vec<u8>>) {
    let mut chain = devnet.chain();
    match random.u32(..12) {
        0..4 => chain.mine(),
        4..6 => chain.mine_empty(random.u32(1..4)),
        6 => seen.extend(chain.drop_mempool()),
        // A miner still has an old version.
        7 if !seen.is_empty() => {
            let old = random.choice(&*seen).unwrap().clone();
            seen.extend(chain.drop_mempool());
            chain.offer(&old);
            chain.mine();
        }
        8 if chain.waiting() == 1 => {
            seen.extend(chain.malleate(random.bool()));
            chain.mine();
        }
        9.. => {
            let depth = random.u32(1..4);
            let orphans = [chain.rewind(depth), chain.drop_mempool()].concat();
            chain.mine_empty(depth + 1);
            if random.bool() {
                orphans.iter().for_each(|bytes| _ = chain.offer(bytes));
            }
            seen.extend(orphans);
        }
        _ => {}
    }
}

#[test]
fn no_acknowledged_operation_is_lost_and_the_budget_holds() {
    for seed in 0..rounds("SEEDS", 3) {
        let (devnet, mut random) = (devnet(), fastrand::Rng::with_seed(seed));
        let budget = [6000, 15_000, 1_000_000][seed as usize % 3];
        let setup = Setup::new(&devnet)
            .with_writer(&devnet)
            .with("writer.daily_budget", budget);
        let script = Devnet::key("the node's writer").script();
        devnet.chain().pay(script.clone(), 99_999_000);
        (0..4).for_each(|_| devnet.mine());
        let new_owner = |at| Owner {
            controller: Controller::new(&format!("{seed} {at}")),
            acknowledged: Vec::new(),
            services: Some(vec!["home".to_owned()]),
        };
        let mut owners: Vec<Owner> = (0..6).map(new_owner).collect();
        let (mut node, mut seen) = (setup.synced(&devnet), Vec::new());
        for _ in 0..100 {
            let owner = &mut owners[random.usize(..6)];
            owner.try_next(&node, &mut random);
            let earlier = random.choice(&owner.acknowledged).cloned();
            match (random.u32(..16), earlier) {
                (0..2, Some(request)) => _ = node.post("/operations", &to_json(&request)),
                (2, Some(request)) => _ = anchor(&devnet, &[request]),
                (3, _) => {
                    drop(node);
                    node = setup.start();
                }
                _ => upheaval(&devnet, &mut random, &mut seen),
            }
            devnet.core().down = random.u32(..25) == 0;
            let is_ipfs_down = random.u32(..25) == 0;
            (devnet.ipfs).set_fault(if is_ipfs_down {
                Fault::Down
            } else {
                Fault::None
            });
            // The pause only varies how far the writer gets before the next event.
            std::thread::sleep(Duration::from_millis(random.u64(..400)));
            assert!(
                devnet.chain().fees_paid_by(&script) <= budget,
                "seed {seed}"
            );
        }

        drop(node);
        devnet.core().down = false;
        devnet.ipfs.set_fault(Fault::None);
        let setup = setup.with("writer.daily_budget", 10_000_000);
        let node = setup.synced(&devnet);
        until(&format!("every operation of seed {seed}"), || {
            if devnet.chain().waiting() > 0 {
                devnet.mine();
                node.catch_up(&devnet);
            }
            owners.iter().all(|owner| owner.is_whole(&node))
        });
        let paid = devnet.chain().fees_paid_by(&script);
        let booked = node.status()["writer"]["spentToday"].as_u64().unwrap();
        assert!(
            0 < paid && paid <= booked,
            "seed {seed}: {paid} paid, {booked} booked"
        );
    }
}
