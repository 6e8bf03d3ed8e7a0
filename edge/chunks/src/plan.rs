//! The paper's two algorithms: how many chunks each of a few stripes gets of some free room.

/// A stripe that competes for room.
#[derive(Debug, Clone, Copy)]
pub struct Candidate<'a> {
    /// The time that one read saves with its slowest chunk cached, its two slowest, and so on.
    pub savings_ms: &'a [f32],
    pub popularity: f64,
    pub chunk_bytes: u64,
}

impl Candidate<'_> {
    /// The paper's valuation of caching this many chunks.
    pub fn value(&self, chunks: usize) -> f64 {
        chunks.checked_sub(1).map_or(0.0, |last| f64::from(self.savings_ms[last]) * self.popularity)
    }

    /// The value of each byte.
    pub fn density(&self, chunks: usize) -> f64 {
        self.value(chunks) / self.bytes(chunks).max(1) as f64
    }

    fn bytes(&self, chunks: usize) -> u64 {
        chunks as u64 * self.chunk_bytes
    }
}

/// ACR: takes the densest choices first, while they fit. Returns each candidate's chunks.
pub fn replace(candidates: &[Candidate], mut room_bytes: u64) -> Vec<usize> {
    let mut choices = Vec::with_capacity(candidates.iter().map(|c| c.savings_ms.len()).sum());
    for (n, candidate) in candidates.iter().enumerate() {
        let counts = 1..=candidate.savings_ms.len();
        choices.extend(counts.map(|chunks| (candidate.density(chunks), n, chunks)));
    }
    choices.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut counts = vec![0; candidates.len()];
    for (_, n, chunks) in choices {
        let more_bytes = candidates[n].bytes(chunks.saturating_sub(counts[n]));
        if chunks > counts[n] && more_bytes <= room_bytes {
            counts[n] = chunks;
            room_bytes -= more_bytes;
        }
    }
    counts
}

/// ACA: frees room for 1, 2, … chunks of the first candidate, at the cost of the least dense ones,
/// and tries each candidate in that room. The counts change only if the total value rises.
pub fn adjust(candidates: &[Candidate], room_bytes: u64, counts: &mut [usize]) {
    let Some(requested) = candidates.first() else { return };
    let mut givers: Vec<_> = (0..candidates.len()).filter(|&n| counts[n] > 0).collect();
    let density = |n: usize| candidates[n].density(counts[n]);
    givers.sort_by(|&a, &b| density(b).total_cmp(&density(a)));

    let taken: u64 = candidates.iter().zip(&*counts).map(|(c, &chunks)| c.bytes(chunks)).sum();
    let mut trial = counts.to_vec();
    let mut free_bytes = room_bytes - taken;
    let mut loss = 0.0;
    let mut best_gain = 0.0;
    for freed in 1..=requested.savings_ms.len() {
        while let Some(&n) = givers.last().filter(|_| free_bytes < requested.bytes(freed)) {
            loss += candidates[n].value(trial[n]) - candidates[n].value(trial[n] - 1);
            free_bytes += candidates[n].chunk_bytes;
            trial[n] -= 1;
            givers.truncate(givers.len() - usize::from(trial[n] == 0));
        }
        let mut best = None;
        for (n, candidate) in candidates.iter().enumerate() {
            let fitting = (free_bytes / candidate.chunk_bytes.max(1)) as usize;
            let chunks = candidate.savings_ms.len().min(trial[n].saturating_add(fitting));
            let gain = candidate.value(chunks) - candidate.value(trial[n]) - loss;
            // The margin keeps rounding from passing for a gain.
            if gain > best_gain + loss * 1e-9 {
                best_gain = gain;
                best = Some((n, chunks));
            }
        }
        if let Some((n, chunks)) = best {
            counts.copy_from_slice(&trial);
            counts[n] = chunks;
        }
    }
}
