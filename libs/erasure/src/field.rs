//! GF(2⁸) modulo x⁸ + x⁴ + x³ + x² + 1, and the points at which zfec places its chunks.

const MODULUS: u16 = 0x11D;

/// The powers of x, twice over, so that a sum of two logarithms needs no reduction.
const POWERS: [u8; 510] = {
    let mut powers = [0; 510];
    let mut power = 1u16;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = power as u8;
        power = if power < 0x80 { power << 1 } else { (power << 1) ^ MODULUS };
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

pub const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize]
}

fn inverse(nonzero: u8) -> u8 {
    POWERS[255 - usize::from(LOGARITHMS[usize::from(nonzero)])]
}

/// 0 for the first chunk, and then 1, x, x², and so on.
fn point(chunk: usize) -> u8 {
    chunk.checked_sub(1).map_or(0, |exponent| POWERS[exponent])
}

/// The factor of chunk `source` in chunk `target`: its Lagrange polynomial among `sources`.
pub fn weight(source: usize, sources: impl Iterator<Item = usize>, target: usize) -> u8 {
    sources.filter(|&other| other != source).map(point).fold(1, |product, other| {
        multiply(product, multiply(point(target) ^ other, inverse(point(source) ^ other)))
    })
}
