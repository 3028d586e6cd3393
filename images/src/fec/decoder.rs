//! Finds the errors in one Reed-Solomon codeword, given any positions known to be bad.

use super::MAX_ROOTS;
use super::field::{self, ORDER, evaluate, inverse, multiply};

/// Lowest degree first.
type Polynomial = [u8; MAX_ROOTS as usize + 1];

/// The damage in one codeword.
pub(super) struct Errors {
    locator: Polynomial,
    evaluator: Polynomial,
    count: usize,
}

impl Errors {
    /// Decodes from `remainder`: the stored parity plus the parity of the data as it now reads.
    /// Gives `None` where the damage is beyond the code.
    pub(super) fn find(remainder: &[u8], erasures: &[usize]) -> Option<Self> {
        let roots = remainder.len();
        if erasures.len() > roots {
            return None;
        }
        let mut syndromes = Polynomial::default();
        for (root, syndrome) in syndromes[..roots].iter_mut().enumerate() {
            *syndrome = evaluate(remainder, field::power(root));
        }
        let (locator, count) = locate(&syndromes[..roots], erasures);

        let within_reach = 2 * count <= roots + erasures.len() && locator[count] != 0;
        // Erasures are roots by construction, and so is the one root of a linear locator.
        let roots_are_known = count == erasures.len() || count == 1;
        let mut errors = Self { locator, evaluator: Polynomial::default(), count };
        let positions = || (0..ORDER).filter(|&position| errors.is_at(position)).count();
        if !within_reach || !(roots_are_known || positions() == count) {
            return None;
        }
        for degree in 0..count {
            errors.evaluator[degree] = product_coefficient(&locator, &syndromes, degree);
        }
        Some(errors)
    }

    /// What to add to the symbol at `position` to repair it (Forney's formula).
    pub(super) fn correction(&self, position: usize) -> u8 {
        if !self.is_at(position) {
            return 0;
        }
        let x = inverse(location(position));
        let odd_terms = self.locator[1..=self.count].iter().step_by(2).rev();
        let derivative = evaluate(odd_terms, multiply(x, x));
        let value = evaluate(self.evaluator[..self.count].iter().rev(), x);
        multiply(value, inverse(multiply(derivative, x)))
    }

    fn is_at(&self, position: usize) -> bool {
        // Reversing the coefficients inverts the roots.
        evaluate(&self.locator[..=self.count], location(position)) == 0
    }
}

/// The field element that stands for a position. The first symbol has the highest degree.
fn location(position: usize) -> u8 {
    field::power(ORDER - 1 - position)
}

fn product_coefficient(a: &[u8], b: &[u8], degree: usize) -> u8 {
    (0..=degree).fold(0, |sum, term| sum ^ multiply(a[term], b[degree - term]))
}

/// Berlekamp-Massey, started from the erasures: the locator, and how many symbols it stands for.
fn locate(syndromes: &[u8], erasures: &[usize]) -> (Polynomial, usize) {
    let mut locator = Polynomial::default();
    locator[0] = 1;
    for &position in erasures {
        field::multiply_by_binomial(&mut locator[..=erasures.len()], location(position));
    }
    let mut count = erasures.len();
    let mut fallback = locator;
    for step in erasures.len()..syndromes.len() {
        fallback.rotate_right(1);
        let discrepancy = product_coefficient(&locator, syndromes, step);
        if discrepancy == 0 {
            continue;
        }
        let before = locator;
        for (coefficient, term) in locator.iter_mut().zip(fallback) {
            *coefficient ^= multiply(discrepancy, term);
        }
        if 2 * count <= step + erasures.len() {
            count = step + 1 + erasures.len() - count;
            fallback = before.map(|coefficient| multiply(coefficient, inverse(discrepancy)));
        }
    }
    (locator, count)
}

#[cfg(test)]
mod tests {
    use super::super::encoder::Encoder;
    use super::*;

    #[test]
    fn any_mix_of_errors_and_erasures_within_the_bound_is_found() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..150 {
            let roots = random.usize(2..=24);
            let erased = random.usize(0..=roots);
            let wrong = random.usize(0..=(roots - erased) / 2);
            let mut positions = random.choose_multiple(0..ORDER, erased + wrong);
            random.shuffle(&mut positions);
            // The code is linear, so damage to the all-zero codeword stands for any.
            let mut damage = [0; ORDER];
            for &position in &positions {
                damage[position] = random.u8(..);
            }
            let (data, stored) = damage.split_at(ORDER - roots);
            let mut encoder = Encoder::new(roots, 256);
            for &symbol in data {
                encoder.row()[0] = symbol;
                encoder.advance();
            }
            let remainder: Vec<u8> =
                encoder.parity().iter().zip(stored).map(|(a, b)| a ^ b).collect();
            let errors = Errors::find(&remainder, &positions[..erased]).unwrap();
            let found: Vec<u8> = (0..ORDER).map(|position| errors.correction(position)).collect();
            assert_eq!(found, damage, "{roots} roots, {erased} erased, {wrong} wrong");
        }
    }
}
