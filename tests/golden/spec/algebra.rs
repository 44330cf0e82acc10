//! The field, subsets and Gaussian elimination.

pub fn mul(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (0x1D * (a >> 7));
    }
    product
}

/// The first `count` powers of `x`.
pub fn powers(x: u8, count: usize) -> Vec<u8> {
    std::iter::successors(Some(1), |&power| Some(mul(power, x))).take(count).collect()
}

pub fn unit(index: usize, len: usize) -> Vec<u8> {
    (0..len).map(|other| u8::from(other == index)).collect()
}

pub fn add_scaled(sum: &mut [u8], factor: u8, term: &[u8]) {
    if factor != 0 {
        sum.iter_mut().zip(term).for_each(|(sum, &term)| *sum ^= mul(factor, term));
    }
}

/// The k-subsets of 0..n, in colexicographic order.
pub fn subsets(n: usize, k: usize) -> Vec<Vec<usize>> {
    if k == 0 {
        return vec![vec![]];
    }
    let ending_with =
        |last| subsets(last, k - 1).into_iter().map(move |set| [set, vec![last]].concat());
    (0..n).flat_map(ending_with).collect()
}

/// Linear forms in some unknowns, each with its value.
#[derive(Default)]
pub struct Equations {
    /// Each form is 1 at its pivot, and 0 at those before it.
    rows: Vec<(usize, Vec<u8>, Vec<u8>)>,
}

impl Equations {
    fn reduce(&self, form: &mut [u8], value: &mut [u8]) {
        for (pivot, known_form, known_value) in &self.rows {
            let factor = form[*pivot];
            add_scaled(form, factor, known_form);
            add_scaled(value, factor, known_value);
        }
    }

    /// Returns whether the form is independent of those before it. If not, its value must agree.
    pub fn add(&mut self, mut form: Vec<u8>, mut value: Vec<u8>) -> bool {
        self.reduce(&mut form, &mut value);
        let Some(pivot) = form.iter().position(|&element| element != 0) else {
            assert!(value.iter().all(|&byte| byte == 0), "the blocks contradict each other");
            return false;
        };
        let inverse = (1..=255).find(|&other| mul(form[pivot], other) == 1).unwrap();
        form.iter_mut().chain(&mut value).for_each(|element| *element = mul(inverse, *element));
        self.rows.push((pivot, form, value));
        true
    }

    pub fn evaluate(&self, mut form: Vec<u8>) -> Vec<u8> {
        let mut value = vec![0; self.rows[0].2.len()];
        self.reduce(&mut form, &mut value);
        assert!(form.iter().all(|&element| element == 0), "the blocks do not determine it");
        value
    }
}
