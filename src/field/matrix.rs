//! Dense matrices of coefficients, and Gaussian elimination.

use super::{add_scaled, inverse, powers, scaled};

/// A row-major matrix over GF(2^8).
#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(crate) struct Matrix {
    rows: usize,
    columns: usize,
    elements: Vec<u8>,
}

impl Matrix {
    pub(crate) fn zero(rows: usize, columns: usize) -> Self {
        Self { rows, columns, elements: vec![0; rows * columns] }
    }

    pub(crate) fn from_rows<R: AsRef<[u8]>>(
        columns: usize,
        rows: impl IntoIterator<Item = R>,
    ) -> Self {
        let mut matrix = Self::zero(0, columns);
        for row in rows {
            matrix.push_row(row.as_ref());
        }
        matrix
    }

    /// A row of powers for each point. Any `columns` rows at distinct points are independent.
    pub(crate) fn vandermonde(points: impl IntoIterator<Item = u8>, columns: usize) -> Self {
        let row = |point| powers(point).take(columns).collect::<Vec<_>>();
        Self::from_rows(columns, points.into_iter().map(row))
    }

    /// The generator of a systematic MDS code: the identity above `length - dimension` parity rows.
    /// It is reed-solomon-erasure's, so that crate can check coded blocks byte for byte.
    pub(crate) fn systematic(length: usize, dimension: usize) -> Self {
        assert!(dimension <= length && length <= 256, "no such code over GF(2^8)");
        let rows = |count| Self::vandermonde((0..=255).take(count), dimension);
        rows(length).times(&rows(dimension).inverse().expect("the points are distinct"))
    }

    pub(crate) fn height(&self) -> usize {
        self.rows
    }

    pub(crate) fn row(&self, row: usize) -> &[u8] {
        &self.elements[row * self.columns..][..self.columns]
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.elements[row * self.columns..][..self.columns]
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.rows).map(|row| self.row(row))
    }

    pub(crate) fn elements(&self) -> &[u8] {
        &self.elements
    }

    pub(crate) fn push_row(&mut self, row: &[u8]) {
        assert_eq!(row.len(), self.columns);
        super::extend_wiping(&mut self.elements, row);
        self.rows += 1;
    }

    pub(crate) fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        Self::from_rows(self.columns, rows.into_iter().map(|row| self.row(row)))
    }

    pub(crate) fn times(&self, right: &Self) -> Self {
        assert_eq!(self.columns, right.rows);
        let mut product = Self::zero(self.rows, right.columns);
        for row in 0..self.rows {
            for (&factor, term) in self.row(row).iter().zip(right.rows()) {
                add_scaled(product.row_mut(row), factor, term);
            }
        }
        product
    }

    /// For each row, `None` if it is independent of those before it, and otherwise its coefficients
    /// over the independent ones.
    pub(crate) fn dependencies(&self) -> Vec<Option<Vec<u8>>> {
        let within = |columns: usize| {
            let mut echelon = Echelon::default();
            self.rows().map(|row| echelon.insert(&row[..columns])).collect::<Vec<_>>()
        };
        // Random rows nearly always show their independence in a few columns more than their number.
        let few = self.rows + 32;
        let early = (self.columns > 2 * few).then(|| within(few));
        early
            .filter(|rows| rows.iter().all(Option::is_none))
            .unwrap_or_else(|| within(self.columns))
    }

    /// `None` if the matrix is singular.
    pub(crate) fn inverse(&self) -> Option<Self> {
        assert_eq!(self.rows, self.columns);
        let mut echelon = Echelon::default();
        if !self.rows().all(|row| echelon.insert(row).is_none()) {
            return None;
        }
        let unit = |i| (0..self.rows).map(|j| u8::from(i == j)).collect::<Vec<_>>();
        let rows: Option<Vec<_>> = (0..self.rows).map(|i| echelon.insert(&unit(i))).collect();
        Some(Self::from_rows(self.columns, rows?))
    }
}

/// Some rows hold a user's demand or pad, and a wipe costs next to nothing.
impl Drop for Matrix {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.elements);
    }
}

/// Finds the independent vectors of a sequence, and writes each of the others in terms of them.
#[derive(Default)]
struct Echelon {
    basis: Vec<Reduced>,
}

/// A vector that is 1 at its pivot and 0 at all earlier pivots.
struct Reduced {
    pivot: usize,
    vector: Vec<u8>,
    /// `vector`, as a combination of the independent vectors inserted up to it.
    recipe: Vec<u8>,
}

impl Echelon {
    /// Returns the vector's coefficients over the independent vectors inserted so far. If it is
    /// independent of them, it joins them, and the result is `None`.
    fn insert(&mut self, vector: &[u8]) -> Option<Vec<u8>> {
        let mut rest = vector.to_vec();
        let mut recipe = vec![0; self.basis.len()];
        for reduced in &self.basis {
            let factor = rest[reduced.pivot];
            add_scaled(&mut rest, factor, &reduced.vector);
            add_scaled(&mut recipe, factor, &reduced.recipe);
        }
        let Some(pivot) = rest.iter().position(|&element| element != 0) else {
            return Some(recipe);
        };
        recipe.push(1);
        let scale = inverse(rest[pivot]);
        let vector = scaled(scale, &rest);
        let recipe = scaled(scale, &recipe);
        self.basis.push(Reduced { pivot, vector, recipe });
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::subsets::Subsets;

    #[test]
    fn any_rows_of_a_systematic_generator_invert() {
        let generator = Matrix::systematic(9, 4);
        let identity = generator.select(0..4);
        assert_eq!(identity.row(2), [0, 0, 1, 0]);
        Subsets::new(9, 4).for_each(|_, rows| {
            let square = generator.select(rows.iter().copied());
            assert_eq!(square.inverse().unwrap().times(&square), identity);
        });
    }

    #[test]
    fn a_singular_matrix_has_no_inverse() {
        assert_eq!(Matrix::from_rows(2, [[1, 2], [2, 4]]).inverse(), None);
    }

    #[test]
    fn rows_that_differ_only_late_are_independent() {
        let mut rows = [[1; 100], [1; 100], [2; 100]];
        rows[1][99] = 5;
        assert_eq!(Matrix::from_rows(100, rows).dependencies(), [None, None, Some(vec![2, 0])]);
    }

    #[test]
    fn dependent_vectors_get_their_coefficients() {
        let mut echelon = Echelon::default();
        assert_eq!(echelon.insert(&[0, 0, 0]), Some(vec![]));
        assert_eq!(echelon.insert(&[0, 2, 1]), None);
        assert_eq!(echelon.insert(&[1, 1, 0]), None);
        assert_eq!(echelon.insert(&[3, 7, 2]), Some(vec![2, 3]));
    }
}
