//! GF(2^8) with the polynomial that dm-verity uses.

/// x^8 + x^4 + x^3 + x^2 + 1, less its top bit.
pub(super) const POLYNOMIAL: u8 = 0x1d;
/// The number of non-zero elements, which is also the length of a codeword.
pub(super) const ORDER: usize = 255;

/// Powers of the generator, twice over, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 2 * ORDER] = {
    let mut powers = [1u8; 2 * ORDER];
    let mut exponent = 1;
    while exponent < powers.len() {
        let previous = powers[exponent - 1];
        powers[exponent] = (previous << 1) ^ ((previous >> 7) * POLYNOMIAL);
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [usize; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < ORDER {
        logarithms[POWERS[exponent] as usize] = exponent;
        exponent += 1;
    }
    logarithms
};

/// The generator to the power of `exponent`, which is at most [`ORDER`].
pub(super) fn power(exponent: usize) -> u8 {
    POWERS[exponent]
}

pub(super) fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[usize::from(a)] + LOGARITHMS[usize::from(b)]]
}

/// The inverse of a non-zero element.
pub(super) fn inverse(a: u8) -> u8 {
    POWERS[ORDER - LOGARITHMS[usize::from(a)]]
}

/// The value at `x` of the polynomial with these coefficients, highest degree first.
pub(super) fn evaluate<'a>(coefficients: impl IntoIterator<Item = &'a u8>, x: u8) -> u8 {
    coefficients.into_iter().fold(0, |sum, coefficient| multiply(sum, x) ^ coefficient)
}

/// Multiplies `polynomial`, lowest degree first, by `1 + factor * x`. The top coefficient is lost.
pub(super) fn multiply_by_binomial(polynomial: &mut [u8], factor: u8) {
    for degree in (1..polynomial.len()).rev() {
        polynomial[degree] ^= multiply(polynomial[degree - 1], factor);
    }
}
