//! ACR and ACA against the paper's example, and against an exact solver.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_chunks::plan::{self, Candidate};

fn both(candidates: &[Candidate], room_bytes: u64) -> [Vec<usize>; 2] {
    let acr = plan::replace(candidates, room_bytes);
    let mut aca = acr.clone();
    plan::adjust(candidates, room_bytes, &mut aca);
    [acr, aca]
}

/// The best total value, by trying every count for every candidate.
fn exact(candidates: &[Candidate], room_bytes: u64) -> f64 {
    let Some((first, rest)) = candidates.split_first() else { return 0.0 };
    let with = |chunks: usize| {
        let left = room_bytes.checked_sub(chunks as u64 * first.chunk_bytes)?;
        Some(first.value(chunks) + exact(rest, left))
    };
    (0..=first.savings_ms.len()).filter_map(with).fold(0.0, f64::max)
}

#[test]
fn in_figure_3_acr_keeps_the_wrong_stripe_and_aca_the_right_one() {
    let savings = [[0.0, 0.0, 0.0, 0.0, 0.0, 5.99], [1.0, 1.0, 1.0, 1.0, 1.0, 1.01]];
    let candidates =
        savings.each_ref().map(|s| Candidate { savings_ms: s, popularity: 1.0, chunk_bytes: 1 });
    assert_eq!(both(&candidates, 6), [[0, 6], [6, 0]]);
}

#[test]
fn aca_fits_and_lies_between_acr_and_the_exact_value() {
    let mut random = StdRng::seed_from_u64(3);
    for sizes in [1..=1, 1..=4] {
        let mut shares = Vec::new();
        for _ in 0..2000 {
            let savings: Vec<Vec<f32>> = (0..random.random_range(2..=4))
                .map(|_| {
                    let mut ms: Vec<f32> =
                        (0..6).map(|_| random.random_range(100.0..800.0)).collect();
                    ms.sort_by(|a, b| b.total_cmp(a));
                    ms[1..].iter().chain(&[0.0]).map(|next| ms[0] - next).collect()
                })
                .collect();
            let candidates: Vec<_> = savings
                .iter()
                .map(|savings_ms| Candidate {
                    savings_ms,
                    popularity: random.random_range(1.0..3.0),
                    chunk_bytes: random.random_range(sizes.clone()),
                })
                .collect();
            let room_bytes = random.random_range(6..=11) * candidates[0].chunk_bytes;
            let best = exact(&candidates, room_bytes);
            let [acr, aca] = both(&candidates, room_bytes).map(|counts| {
                let chosen = || candidates.iter().zip(&counts);
                assert!(
                    chosen().map(|(c, &n)| c.chunk_bytes * n as u64).sum::<u64>() <= room_bytes
                );
                chosen().map(|(c, &n)| c.value(n)).sum::<f64>() / best
            });
            assert!(
                acr <= aca && (0.5..=1.0 + 1e-9).contains(&aca),
                "{acr}, {aca}: {candidates:?}"
            );
            shares.push([acr, aca]);
        }
        let [acr, aca] = [0, 1].map(|n| shares.iter().map(|s| s[n]).sum::<f64>() / 2000.0);
        let worst = shares.iter().map(|share| share[1]).fold(1.0, f64::min);
        println!(
            "chunk sizes {sizes:?}: ACR {acr:.4}, ACA {aca:.4} of exact; ACA at worst {worst:.3}"
        );
        assert!(aca > acr && aca > 0.97);
    }
}
