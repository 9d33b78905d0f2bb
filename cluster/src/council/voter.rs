//! A voter's side of elections and deeds. Its answers go out only once its pledges are on disk.

use super::message::{Candidacy, Deed, Message, Report};
use super::{Atlas, Council, Id};

impl Council {
    pub(super) fn vote(
        &mut self,
        from: Id,
        shard: Id,
        (term, basis): (u64, u64),
        candidacy: Candidacy,
        report: Report,
    ) {
        let (Some(&charter), primary) = (self.atlas().shards.get(&shard), self.atlas().primary(shard)) else { return };
        let is_due = candidacy != Candidacy::Unasked
            || (primary.is_none_or(|primary| self.failed.contains(&primary)) && report.progress >= Some(charter.floor));
        let pledge = self.ledger.pledges.entry(shard).or_default();
        let is_repeated = (pledge.term, pledge.to) == (term, Some(from));
        if charter.term > basis || (term <= pledge.term && !is_repeated) {
            self.refuse(from, shard);
        } else if is_due {
            (pledge.term, pledge.to, self.is_unsaved) = (term, Some(from), self.is_unsaved || !is_repeated);
            let (atlas, pledges) = (self.atlas().summary(shard), self.ledger.pledges.clone());
            self.send(from, Message::Vote { term, atlas, pledges });
        }
    }

    pub(super) fn accept(&mut self, from: Id, shard: Id, deed: Deed, atlas: Atlas) {
        // It has the outcome of the deed that this one replaces.
        self.learn(atlas);
        let Some(&charter) = self.atlas().shards.get(&shard) else { return };
        let (pledge, ballot) = (self.ledger.pledges.entry(shard).or_default(), deed.ballot);
        if (charter.term, charter.primary) != (ballot.0, from) || pledge.term > ballot.0 {
            self.refuse(from, shard);
        } else if ballot >= pledge.deed.ballot {
            self.is_unsaved |= (pledge.term, pledge.to, pledge.deed.ballot) != (ballot.0, Some(from), ballot);
            (pledge.term, pledge.to, pledge.deed) = (ballot.0, Some(from), deed);
            self.send(from, Message::Accept(ballot));
        }
    }

    fn refuse(&mut self, to: Id, shard: Id) {
        let term = self.ledger.pledges.get(&shard).map_or(0, |pledge| pledge.term);
        self.send(to, Message::Refuse(term, self.atlas().excerpt(shard)));
    }
}
