//! One attempt at a read or a write under one plan: the rounds of ABD and of CAS.

use std::collections::BTreeSet;

use tidecache_planner::Protocol;

use crate::{
    Action, Client, Got, Layout, Network, Plan, Shortcut,
    message::{Answer, Tag, Wants},
    quorum::{Again, Round},
};

fn newest(answers: &[(usize, Answer)]) -> (Tag, u16) {
    answers.iter().map(|(_, answer)| (answer.tag, answer.holders)).max().unwrap_or_default()
}

fn value_in(layout: &Layout, answers: &[(usize, Answer)], tag: Tag) -> Result<Got, Again> {
    let pieces = answers.iter().filter_map(|(place, answer)| {
        Some((*place, &answer.pieces.iter().find(|piece| piece.0 == tag)?.1[..]))
    });
    let value = if tag == Tag::default() {
        None
    } else {
        layout.join(&Vec::from_iter(pieces)).ok_or(Again)?
    };
    Ok(Got { value, took_one_round: false, tag })
}

impl<N: Network> Client<N> {
    /// A site that the plan does not know asks every server.
    fn round<'r>(&self, plan: &'r Plan, key: &'r [u8], phase: usize) -> Round<'r> {
        let planned = plan.routes.get(&self.site).map_or(&[][..], |route| &route.quorums[phase]);
        Round { plan, layout: &plan.layout, key, planned, needed: plan.layout.sizes[phase] }
    }

    /// What the previous epoch had of a key that this one's quorum has never seen. Asking ends that
    /// epoch at a server of every quorum, so nothing can complete in it afterwards.
    async fn inherit(&self, plan: &Plan, key: &[u8]) -> Result<Got, Again> {
        let Some(layout) = &plan.previous else { return Ok(Got::default()) };
        let answers =
            self.ask(Round::of_previous(plan, layout, key), &|_| Action::HandOver).await?;
        value_in(layout, &answers, newest(&answers).0)
    }

    async fn spread(
        &self,
        plan: &Plan,
        key: &[u8],
        tag: Tag,
        value: Option<&[u8]>,
        seen: (Tag, u16),
    ) -> Result<(), Again> {
        let pieces = plan.layout.split(value);
        let stored = self
            .ask(self.round(plan, key, 1), &|place| Action::Store {
                tag,
                piece: pieces[place].clone(),
                seen,
            })
            .await?;
        if plan.layout.protocol == Protocol::Cas {
            let holders = stored.iter().fold(0, |bits, (place, _)| bits | 1 << place);
            self.ask(self.round(plan, key, 2), &|_| Action::Finalize {
                tag,
                holders,
                wants: Wants::Nothing,
            })
            .await?;
        }
        Ok(())
    }

    pub(crate) async fn read(&self, plan: &Plan, key: &[u8]) -> Result<Got, Again> {
        let is_abd = plan.layout.protocol == Protocol::Abd;
        let answers =
            self.ask(self.round(plan, key, 0), &|_| Action::Query { with_piece: is_abd }).await?;
        let (tag, holders) = newest(&answers);
        let got = match tag == Tag::default() {
            true => self.inherit(plan, key).await?,
            false if is_abd => value_in(&plan.layout, &answers, tag)?,
            false => return self.read_chunks(plan, key, tag, holders).await,
        };
        // So many are a write quorum, which every later query meets.
        let enough = if self.shortcut == Some(Shortcut::SmallAgreement) {
            answers.len()
        } else {
            plan.layout.sizes[1]
        };
        if got.tag == Tag::default()
            || answers.iter().filter(|(_, answer)| answer.tag == got.tag).count() >= enough
        {
            return Ok(Got {
                took_one_round: tag == got.tag
                    && (tag != Tag::default() || plan.previous.is_none()),
                ..got
            });
        }
        self.spread(plan, key, got.tag, got.value.as_deref(), Default::default())
            .await
            .map(|()| got)
    }

    /// All of the fourth quorum finalize, and only k of them send chunks, if those are enough.
    async fn read_chunks(
        &self,
        plan: &Plan,
        key: &[u8],
        tag: Tag,
        holders: u16,
    ) -> Result<Got, Again> {
        let layout = &plan.layout;
        let round = self.round(plan, key, 3);
        let senders: Vec<_> = round
            .planned
            .iter()
            .copied()
            .filter(|place| holders >> place & 1 == 1)
            .take(layout.k)
            .collect();
        let silent: Vec<_> = round
            .planned
            .iter()
            .copied()
            .filter(|place| senders.len() == layout.k && !senders.contains(place))
            .collect();
        let round = match self.shortcut {
            Some(Shortcut::PartialFinalize) if senders.len() == layout.k => {
                Round { planned: &senders, needed: layout.k, ..round }
            }
            _ => round,
        };
        let answers = self
            .ask(round, &|place| Action::Finalize {
                tag,
                holders,
                wants: if silent.contains(&place) { Wants::Nothing } else { Wants::Piece },
            })
            .await?;
        match value_in(layout, &answers, tag) {
            Err(Again) => {
                self.read_any_later(plan, key, newest(&answers).max((tag, holders))).await
            }
            got => got,
        }
    }

    /// This is for a version that has been collected, or whose holders are slow. Any later final
    /// one will do, though the first quorum may never hear of it.
    async fn read_any_later(
        &self,
        plan: &Plan,
        key: &[u8],
        mut wanted: (Tag, u16),
    ) -> Result<Got, Again> {
        let finalize = |(tag, holders), wants| async move {
            self.ask(self.round(plan, key, 3), &|_| Action::Finalize { tag, holders, wants }).await
        };
        loop {
            let answers = finalize(wanted, Wants::Pieces).await?;
            let finals: BTreeSet<_> = answers
                .iter()
                .map(|(_, answer)| (answer.tag, answer.holders))
                .filter(|later| later.0 > wanted.0)
                .collect();
            let decoded = std::iter::once(wanted)
                .chain(finals.iter().copied())
                .find_map(|found| Some((found, value_in(&plan.layout, &answers, found.0).ok()?)));
            match decoded {
                Some((found, got)) if found == wanted => return Ok(got),
                Some((found, got)) => return finalize(found, Wants::Nothing).await.map(|_| got),
                None => wanted = *finals.last().ok_or(Again)?,
            }
        }
    }

    /// A write that has its tag keeps it in the next epoch: under another, it could take effect twice.
    pub(crate) async fn write(
        &self,
        plan: &Plan,
        key: &[u8],
        value: Option<&[u8]>,
        chosen: &mut Option<Tag>,
    ) -> Result<(), Again> {
        let mut seen = Default::default();
        let tag = match *chosen {
            Some(tag) if self.read(plan, key).await?.tag >= tag => return Ok(()),
            Some(tag) => tag,
            None => {
                seen = newest(
                    &self
                        .ask(self.round(plan, key, 0), &|_| Action::Query { with_piece: false })
                        .await?,
                );
                let last = if seen.0 == Tag::default() {
                    self.inherit(plan, key).await?.tag
                } else {
                    seen.0
                };
                *chosen.insert(Tag {
                    counter: last.counter.saturating_add(1),
                    writer: self.network.random(),
                })
            }
        };
        self.spread(plan, key, tag, value, seen).await
    }
}
