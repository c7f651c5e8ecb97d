//! The flash job: check, erase, download, verify and start.

use super::Nodes;
use super::exchange::{Exchange, Party, TRIES, only};
use super::plan::{BLANK, Plan};
use super::wire::{BROADCAST, FLASH_NOT_EMPTY, FLASH_PROTECTED, MAX_BLOCK, Service, Step};
use crate::engine::{Deadline, Reporter};
use crate::{Error, ErrorKind, Phase, Result};
use std::collections::BTreeMap;
use std::time::Duration;

/// How often a job that waits for its turn looks whether it was cancelled.
const TURN_SLICE: Duration = Duration::from_millis(50);
/// How many erased addresses a note lists.
const LISTED: usize = 16;

/// Whether the failure is one node's, so that the job can go on with the others.
fn is_a_nodes(error: &Error) -> bool {
    use ErrorKind::{Protocol, Refused, Timeout, Verify};
    matches!(error.kind(), Timeout | Refused | Protocol | Verify)
}

pub(super) struct Flasher<'a> {
    exchange: Exchange,
    plan: &'a Plan,
    job: &'a Reporter,
    /// The nodes that have not failed.
    nodes: Nodes,
    failures: BTreeMap<u8, Error>,
    stopped: Nodes,
    /// The nodes whose flash may have changed.
    touched: Nodes,
    verified: Nodes,
}

impl<'a> Flasher<'a> {
    pub fn run(mut exchange: Exchange, plan: &'a Plan, job: &'a Reporter) -> Result<()> {
        // The job has to read the image's addresses anyway, and asks for no others.
        exchange.probe_address = plan.runs.first().map_or(0, |(address, _)| *address);
        let (nodes, failures, none) = (plan.nodes, BTreeMap::new(), Nodes::NONE);
        let (stopped, touched, verified) = (none, none, none);
        let mut flasher = Self { exchange, plan, job, nodes, failures, stopped, touched, verified };
        let outcome = flasher.flash();
        flasher.conclude(outcome)
    }

    fn flash(&mut self) -> Result<()> {
        self.connect()?;
        self.check()?;
        if self.plan.dry_run {
            let (bytes, nodes) = (self.plan.image_bytes, self.nodes);
            self.job
                .note(format!("dry run: {bytes} bytes would go to {nodes}; nothing was changed"));
            return Ok(());
        }
        self.begin(Phase::Erasing, self.nodes.len());
        self.each(|own, node| {
            own.stop_program(node)?;
            own.erase(node, true)
        })?;
        self.program()?;
        self.begin(Phase::Verifying, self.nodes.len());
        self.each(Self::verify)?;
        // Machines whose nodes work together should not run with only some of them updated.
        if let (Some(address), true) = (self.plan.start, self.failures.is_empty()) {
            self.job.phase(Phase::Starting, 0);
            self.each(|own, node| own.start_program(node, address))?;
        }
        if self.failures.is_empty() && !self.stopped.is_empty() {
            self.job.note(format!("the program is stopped on {}", self.stopped));
        }
        Ok(())
    }

    /// Only a refusal shows that the program, which may move a machine, is still stopped.
    fn start_program(&mut self, node: u8, address: u32) -> Result<()> {
        let step = Step::at(Service::StartProgram, address);
        match self.exchange.ask(Party::node(node), &step).and_then(only) {
            Err(error) if error.kind() == ErrorKind::Refused => Err(error),
            outcome => {
                self.stopped.set(node, false);
                outcome.map_err(|e| {
                    e.and(format_args!("the program may be running on node {node}"))
                })?;
                self.job.note(format!("node {node}: started the program at 0x{address:06X}"));
                Ok(())
            }
        }
    }

    /// Joins the failures into one error that says in what state each node was left.
    fn conclude(self, outcome: Result<()>) -> Result<()> {
        let errors = outcome.err().into_iter().chain(self.failures.into_values());
        let Some(mut error) = errors.reduce(Error::and) else { return Ok(()) };
        let broken = self.touched.without(self.verified);
        if !broken.is_empty() {
            error =
                error.and(format_args!("the flash of {broken} may be incomplete: flash it again"));
        }
        if !self.verified.is_empty() {
            error = error.and(format_args!("the image is verified on {}", self.verified));
        } else if broken.is_empty() {
            error = error.and("nothing was erased or written");
        }
        if !self.stopped.is_empty() {
            error = error.and(format_args!("the program is stopped on {}", self.stopped));
        }
        Err(error)
    }

    fn begin(&self, phase: Phase, passes: usize) {
        if passes > 0 {
            self.job.phase(phase, (self.plan.size() * passes) as u64);
        }
    }

    /// Does `work` on each node, and drops those on which it fails.
    fn each(&mut self, mut work: impl FnMut(&mut Self, u8) -> Result<()>) -> Result<()> {
        for node in self.nodes.iter() {
            self.job.check()?;
            match work(self, node) {
                Err(error) if is_a_nodes(&error) => {
                    self.nodes.set(node, false);
                    self.failures.insert(node, error);
                }
                result => result?,
            }
        }
        Ok(())
    }

    fn connect(&mut self) -> Result<()> {
        self.job.phase(Phase::Connecting, 0);
        while !self.exchange.claim.wait_for_turn(Deadline::after(TURN_SLICE))? {
            self.job.check()?;
        }
        if !self.nodes.contains(BROADCAST) {
            let mut nodes = self.nodes.iter();
            return nodes
                .try_for_each(|node| self.job.check().and_then(|()| self.exchange.ping(node)));
        }
        self.nodes = self.exchange.listeners()?;
        if self.nodes.contains(BROADCAST) {
            let message = "a node has address 0, so it cannot be erased or verified by itself; \
                           give it another address, or name the nodes to flash";
            return Err(Error::new(ErrorKind::State, message));
        }
        if self.nodes.is_empty() {
            return Err(super::nobody());
        }
        self.job.note(format!("the broadcast reaches {}", self.nodes));
        Ok(())
    }

    /// Reads both ends of each segment, so that a file for another board erases nothing.
    fn check(&mut self) -> Result<()> {
        self.job.phase(Phase::Checking, (self.nodes.len() * self.plan.runs.len()) as u64);
        for node in self.nodes.iter() {
            for (address, data) in &self.plan.runs {
                self.job.check()?;
                for at in [*address, address + data.len() as u32 - 2] {
                    let word = self.exchange.insist(node, &Step::at(Service::ReadWord, at));
                    word.map_err(|error| match error.kind() {
                        ErrorKind::Refused => error
                            .with_kind(ErrorKind::Image)
                            .and(format_args!("was {} built for another board?", self.plan.name)),
                        _ => error,
                    })?;
                }
                self.job.advance(1);
            }
        }
        Ok(())
    }

    /// Assumed: a program must not run while its flash is erased, and a node that refuses or
    /// ignores the request to stop one is running none.
    fn stop_program(&mut self, node: u8) -> Result<()> {
        match self.exchange.insist(node, &Step::bare(Service::StopProgram)) {
            Ok(_) => self.stopped.set(node, true),
            Err(error) if error.kind() == ErrorKind::Refused => {}
            Err(error) if error.kind() == ErrorKind::Timeout && self.exchange.settle(node)? => {
                self.job.note(format!("node {node} ignores Stop Program; going on without"));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn erase(&mut self, node: u8, with_progress: bool) -> Result<()> {
        let mut erased = Vec::new();
        let outcome = self.erase_sectors(node, with_progress, &mut erased);
        if !erased.is_empty() {
            let list: Vec<_> = erased.iter().take(LISTED).map(|at| format!("0x{at:06X}")).collect();
            let (list, rest) = (list.join(", "), erased.len().saturating_sub(LISTED));
            let rest = if rest > 0 { format!(" and {rest} more") } else { String::new() };
            self.job.note(format!(
                "node {node}: erased the whole of each sector at {list}{rest}, with any data there that is \
                 not in the image"
            ));
        }
        outcome
    }

    /// Erases only by addresses that the image fills, so even a wrong sector size spares the
    /// sectors that it does not touch.
    fn erase_sectors(&mut self, node: u8, progress: bool, erased: &mut Vec<u32>) -> Result<()> {
        let plan = self.plan;
        for (address, piece) in plan.pieces(MAX_BLOCK) {
            self.job.check()?;
            if let Some(size) = plan.sector_size {
                for at in (address..address + piece.len() as u32).step_by(2) {
                    if erased.last().is_none_or(|last| last / size != at / size) {
                        self.erase_sector(node, at, erased)?;
                    }
                }
            } else {
                while let Some(at) = self.first_used(node, address, piece.len())? {
                    if erased.last().is_some_and(|last| at <= *last) {
                        let message = format!(
                            "node {node} does not read as blank at 0x{at:06X} after erasing; is \
                             there flash at that address?"
                        );
                        return Err(Error::new(ErrorKind::Verify, message));
                    }
                    self.erase_sector(node, at, erased)?;
                }
            }
            self.job.advance(if progress { piece.len() as u64 } else { 0 });
        }
        Ok(())
    }

    fn first_used(&mut self, node: u8, address: u32, size: usize) -> Result<Option<u32>> {
        let data = self.exchange.read_piece(node, address, size)?;
        Ok(data.iter().position(|byte| *byte != BLANK).map(|at| address + (at as u32 & !1)))
    }

    fn erase_sector(&mut self, node: u8, address: u32, erased: &mut Vec<u32>) -> Result<()> {
        self.job.check()?;
        let touched = self.touched;
        self.touched.set(node, true);
        let step = Step::at(Service::EraseSector, address);
        let mut outcome = only(self.exchange.ask(Party::node(node), &step)?);
        for _ in 1..TRIES {
            let silent = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Timeout);
            if !silent || !self.outwait_erase(node)? {
                break;
            }
            outcome = only(self.exchange.ask(Party::node(node), &step)?);
        }
        if outcome.as_ref().is_err_and(|error| error.device_code() == Some(FLASH_PROTECTED)) {
            self.touched = touched;
        }
        outcome.map(|_| erased.push(address))
    }

    /// A node whose first reply was lost or is late may be erasing, and deaf meanwhile. Returns
    /// whether it answers again within an erase's time.
    fn outwait_erase(&mut self, node: u8) -> Result<bool> {
        self.exchange.expect_slow_flash();
        let patience = Deadline::after(self.exchange.erase);
        while !self.exchange.settle(node)? {
            self.job.check()?;
            if patience.has_passed() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn program(&mut self) -> Result<()> {
        let mut erase_first = false;
        if self.nodes.len() > 1 {
            self.begin(Phase::Programming, 1);
            let touched = std::mem::take(&mut self.touched);
            let outcome = self.download_by_broadcast();
            erase_first = !self.touched.is_empty();
            self.touched = self.touched.with(touched);
            match outcome {
                Err(error) if is_a_nodes(&error) => {
                    self.job.note(format!("downloading to one node at a time instead, as {error}"));
                }
                outcome => return outcome,
            }
        }
        self.begin(Phase::Programming, self.nodes.len());
        self.each(|own, node| {
            if erase_first {
                own.erase(node, false)?;
            }
            let mut counted = 0;
            match own.download(Party::node(node), &mut counted) {
                // Whether the buffer was written is not known, and flash takes a word only once.
                Err(error) if error.kind() == ErrorKind::Timeout => {
                    own.job.note(format!("starting over, as {error}"));
                    own.exchange.expect_slow_flash();
                    own.erase(node, false)?;
                    own.download(Party::node(node), &mut counted)
                }
                outcome => outcome,
            }
        })
    }

    /// Sends the image. Its first `counted` bytes are in the progress already.
    fn download(&mut self, party: Party, counted: &mut usize) -> Result<()> {
        let (plan, job, mut sent) = (self.plan, self.job, 0);
        for (address, data) in &plan.runs {
            job.check()?;
            let answers = self.exchange.begin_download(party, *address)?;
            let strangers = answers.keys().copied().collect::<Nodes>().without(party.expected);
            if !strangers.is_empty() {
                return Err(overheard(strangers));
            }
            answers.values().try_for_each(|answer| answer.clone().map(drop))?;
            self.touched = self.touched.with(party.expected);
            let answers = self.exchange.fill_flash(party, answers, (*address, data), |size| {
                sent += size;
                job.advance(sent.saturating_sub(*counted) as u64);
                *counted = sent.max(*counted);
                job.check()
            })?;
            answers.into_values().try_for_each(|answer| answer.map(drop)).map_err(
                |error| match (error.device_code(), plan.sector_size) {
                    (Some(FLASH_NOT_EMPTY), Some(size)) => {
                        error.and(format_args!("are its sectors smaller than {size} bytes?"))
                    }
                    _ => error,
                },
            )?;
        }
        Ok(())
    }

    /// Every node that listens would store a broadcast, so for its length only ours do.
    fn download_by_broadcast(&mut self) -> Result<()> {
        let listeners = self.exchange.listeners()?;
        let (others, deaf) = (listeners.without(self.nodes), self.nodes.without(listeners));
        if others.contains(BROADCAST) {
            return Err(overheard(Nodes::one(BROADCAST)));
        }
        if !others.is_empty() {
            self.job.note(format!("disabling broadcasts on {others} during the download"));
        }
        let mut switched = Vec::new();
        let switching = others.with(deaf).iter().try_for_each(|node| {
            switched.push(node);
            self.exchange.insist(node, &Step::set_broadcast(deaf.contains(node))).map(drop)
        });
        let outcome =
            switching.and_then(|()| match self.exchange.listeners()?.without(self.nodes) {
                Nodes::NONE => {
                    self.download(Party { expected: self.nodes, ..Party::EVERYONE }, &mut 0)
                }
                strangers => Err(overheard(strangers)),
            });
        for node in switched {
            let enabled = others.contains(node);
            if let Err(error) = self.exchange.insist(node, &Step::set_broadcast(enabled)) {
                let state = if enabled { "disabled" } else { "enabled" };
                self.job.note(format!("node {node} may be left with broadcasts {state}: {error}"));
            }
        }
        outcome
    }

    fn verify(&mut self, node: u8) -> Result<()> {
        for (address, piece) in self.plan.pieces(MAX_BLOCK) {
            self.job.check()?;
            let found = self.exchange.read_piece(node, address, piece.len())?;
            if let Some(at) = found.iter().zip(piece).position(|(found, wanted)| found != wanted) {
                let message = format!(
                    "node {node} holds {:02X} at 0x{:06X}, where {} has {:02X}",
                    found[at],
                    address as usize + at,
                    self.plan.name,
                    piece[at]
                );
                return Err(Error::new(ErrorKind::Verify, message));
            }
            self.job.advance(piece.len() as u64);
        }
        self.verified.set(node, true);
        self.job.note(format!("node {node}: verified {} bytes", self.plan.image_bytes));
        Ok(())
    }
}

fn overheard(strangers: Nodes) -> Error {
    Error::new(ErrorKind::Protocol, format!("{strangers} would store the broadcast too"))
}
