//! What a cohort's tasks do to send and receive moves.

use std::time::Duration;

use tidecache_api::internal::{BeginRequest, ExportRequest, ImportRequest, SealRequest};
use tidecache_cohort::node::{Export, Progress, Refusal};
use tidecache_coordinator::steward::CallResult;

use super::{
    cohort::Running,
    network::{Caller, Host, Message},
};
use crate::pod_at;

const BATCH_BYTES: usize = 16 << 10;
/// A source gives up on a target that has acknowledged nothing for this long.
const STALL_TIME: Duration = Duration::from_millis(2500);

pub struct Sending {
    export: Export,
    target: usize,
    /// Tells the answers on this move's connection from those on an earlier one's.
    stream: u64,
    /// When the link will have carried all that has been sent.
    link_free_at: Duration,
    has_reported: bool,
    /// This is set for a move in one piece.
    whole: Option<Whole>,
}

struct Whole {
    caller: (Caller, u64),
    /// The number of the batch on its way.
    awaited: Option<u64>,
    moved_at: Duration,
}

impl Running<'_> {
    pub fn begin_whole(
        &mut self,
        caller: (Caller, u64),
        request: &ExportRequest,
    ) -> Result<(), Refusal> {
        let export = Export::begin(self.process.node.clone(), request)?;
        let whole = Whole { caller, awaited: None, moved_at: self.world.now };
        self.start_sending(export, request, caller.0, Some(whole));
        Ok(())
    }

    pub fn begin_in_pieces(
        &mut self,
        caller: Caller,
        request: &BeginRequest,
    ) -> Result<(), Refusal> {
        let export = Export::begin_in_pieces(self.process.node.clone(), request)?;
        self.start_sending(export, &request.export.clone().unwrap_or_default(), caller, None);
        Ok(())
    }

    fn start_sending(
        &mut self,
        export: Export,
        request: &ExportRequest,
        caller: Caller,
        whole: Option<Whole>,
    ) {
        let target = request.target_address.parse().map_or(0, pod_at);
        let others = self.world.pods.iter().filter_map(|pod| pod.process.as_ref());
        let is_concurrent = others.filter(|other| other.sending.is_some()).count() > 0;
        self.world.outcome.counts.concurrent_migrations += u64::from(is_concurrent);
        self.process.sending = Some(Sending {
            export,
            target,
            stream: self.world.network.sent,
            link_free_at: self.world.now,
            has_reported: false,
            whole,
        });
        self.world.tempt([
            Host::Pod(self.pod),
            Host::Pod(target),
            Host::Coordinator(caller.number),
        ]);
        self.report();
    }

    pub fn ask_for_piece(&mut self, caller: (Caller, u64), request: SealRequest) {
        if let Some(Sending { target, .. }) = self.process.sending {
            let leader = Host::Coordinator(caller.0.number);
            self.world.tempt([Host::Pod(self.pod), Host::Pod(target), leader]);
        }
        self.process.seals.push((caller, request));
        self.answer_seals();
    }

    fn answer_seals(&mut self) {
        for (caller, request) in std::mem::take(&mut self.process.seals) {
            match self.process.node.seal(&request) {
                Ok(None) => self.process.seals.push((caller, request)),
                Ok(Some(response)) => self.reply(caller, CallResult::Sealed(response)),
                Err(refusal) => self.reply(caller, CallResult::Failed(refusal.to_string())),
            }
        }
    }

    pub fn import(&mut self, from: usize, stream: u64, batch: &ImportRequest) {
        let taken = self.process.node.import(batch, self.now().unix).map(|()| batch.sequence);
        match (&taken, &batch.in_pieces) {
            (Ok(0), _) => self.report(),
            (Err(_), Some(in_pieces)) => self.process.node.end_import(in_pieces),
            _ => {}
        }
        let answer = Message::Imported(stream, taken.map_err(|refusal| refusal.to_string()));
        self.world.send_once(Host::Pod(self.pod), Host::Pod(from), answer);
    }

    pub fn imported(&mut self, stream: u64, answer: Result<u64, String>) {
        let now = self.now().unix;
        let Some(sending) = self.process.sending.as_mut().filter(|it| it.stream == stream) else {
            return;
        };
        match (answer, &mut sending.whole) {
            (Err(reason), _) => self.end_sending(CallResult::Failed(reason)),
            (Ok(sequence), None) => sending.export.acknowledge(sequence, now),
            (Ok(sequence), Some(whole)) => {
                whole.awaited.take_if(|awaited| *awaited == sequence);
                whole.moved_at = self.world.now;
            }
        }
    }

    pub fn check_for_stall(&mut self) {
        let waited = |sending: &Sending| match &sending.whole {
            Some(whole) => self.world.now - whole.moved_at,
            None => sending.export.longest_wait(self.now().unix),
        };
        if self.process.sending.as_ref().is_some_and(|sending| waited(sending) > STALL_TIME) {
            self.end_sending(CallResult::Failed("it timed out".to_owned()));
        }
    }

    /// Sends all that the window allows.
    pub fn advance_move(&mut self) {
        let now = self.now().unix;
        while let Some(sending) = &mut self.process.sending
            && sending.whole.as_ref().is_none_or(|whole| whole.awaited.is_none())
        {
            match sending.export.advance_by(BATCH_BYTES, now) {
                Ok(Progress::Batch(batch)) => self.send_batch(batch),
                Ok(Progress::Waiting) => break,
                Ok(Progress::Done) => {
                    let records = sending.export.records();
                    self.end_sending(CallResult::Exported { records });
                }
                Err(refusal) => self.end_sending(CallResult::Failed(refusal.to_string())),
            }
        }
        let is_news = |it: &&mut Sending| !it.has_reported && it.export.has_copied_all();
        if let Some(sending) = self.process.sending.as_mut().filter(is_news) {
            sending.has_reported = true;
            self.report();
        }
        self.answer_seals();
    }

    /// A move in one piece makes calls, which may be repeated. One in pieces has a stream, which keeps
    /// its order and takes time for its bytes.
    fn send_batch(&mut self, batch: ImportRequest) {
        let Some(sending) = &mut self.process.sending else { return };
        let from = Host::Pod(self.pod);
        let to = Host::Pod(sending.target);
        let sequence = batch.sequence;
        let bytes = batch.records.len();
        let message = Message::Import { from: self.pod, stream: sending.stream, batch };
        if let Some(whole) = &mut sending.whole {
            whole.awaited = Some(sequence);
            return self.world.send(from, to, message);
        }
        let carried =
            Duration::from_secs_f64(bytes as f64 / self.world.setting.link_bytes_per_second);
        sending.link_free_at =
            sending.link_free_at.max(self.world.now + self.world.up_to(5)) + carried;
        if self.world.can_reach(from, to) {
            self.world.after(sending.link_free_at - self.world.now, to, message);
        }
    }

    fn end_sending(&mut self, outcome: CallResult) {
        let Some(Sending { export, whole, .. }) = self.process.sending.take() else { return };
        match (whole, outcome) {
            (Some(whole), outcome) => {
                drop(export);
                self.reply(whole.caller, outcome);
            }
            (None, CallResult::Failed(reason)) => export.fail(reason),
            (None, _) => drop(export),
        }
        self.report();
    }
}
