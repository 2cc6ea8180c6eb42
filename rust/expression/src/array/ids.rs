//! The operands of an array's entries. Evenly spaced ones, as slices and broadcasts give, take no memory and are read
//! with vector instructions.

use std::ops::Range;
use std::sync::Arc;

use equipoise_linalg::vector::simd;

use crate::Id;

/// A grid with shorter rows is slower to read than a list.
const NARROWEST_GRID: usize = 8;

/// A sequence of ids, or of positions. Equal sequences have the same storage, so they compare equal.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct IdList(IdStorage);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum IdStorage {
    Grid(IdGrid),
    Listed(Arc<Vec<Id>>),
}

/// Entry `row · width + column` is `first + row · row_stride + column · stride`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct IdGrid {
    first: Id,
    len: u32,
    width: u32,
    stride: i32,
    row_stride: i32,
}

/// A part of a list that one loop can read.
#[derive(Clone, Copy)]
enum IdRow<'a> {
    Strided(Id, i32),
    Listed(&'a [Id]),
}

#[inline(always)]
fn advanced(id: Id, count: usize, stride: i32) -> Id {
    id.wrapping_add_signed((count as i32).wrapping_mul(stride))
}

fn stride_between(id: Id, next: Id) -> i32 {
    next.wrapping_sub(id) as i32
}

/// How many ids at the front are evenly spaced.
fn evenly_spaced(ids: &[Id]) -> usize {
    let &[first, second, ..] = ids else { return ids.len() };
    let stride = stride_between(first, second);
    if has_stride(ids, first, stride) {
        return ids.len();
    }
    ids.windows(2).take_while(|pair| stride_between(pair[0], pair[1]) == stride).count() + 1
}

/// The last id rules most lists out. The others are compared without a branch, which takes vector instructions.
fn has_stride(ids: &[Id], first: Id, stride: i32) -> bool {
    ids.last() == Some(&advanced(first, ids.len() - 1, stride))
        && ids[0] == first
        && ids
            .iter()
            .zip(&ids[1..])
            .fold(true, |all, (id, next)| all & (stride_between(*id, *next) == stride))
}

impl IdGrid {
    #[inline(always)]
    fn get(self, k: usize) -> Id {
        if k < self.width as usize {
            return advanced(self.first, k, self.stride);
        }
        let (row, column) = (k as u32 / self.width, k as u32 % self.width);
        advanced(advanced(self.first, row as usize, self.row_stride), column as usize, self.stride)
    }
}

impl From<Vec<Id>> for IdList {
    fn from(ids: Vec<Id>) -> Self {
        Self::as_grid(&ids).unwrap_or_else(|| Self(IdStorage::Listed(Arc::new(ids))))
    }
}

impl From<&[Id]> for IdList {
    fn from(ids: &[Id]) -> Self {
        Self::as_grid(ids).unwrap_or_else(|| Self(IdStorage::Listed(Arc::new(ids.to_vec()))))
    }
}

impl FromIterator<Id> for IdList {
    fn from_iter<I: IntoIterator<Item = Id>>(ids: I) -> Self {
        Vec::from_iter(ids).into()
    }
}

impl IdList {
    fn strided(first: Id, stride: i32, len: usize) -> Self {
        let (first, stride) = (if len > 0 { first } else { 0 }, if len > 1 { stride } else { 0 });
        Self(IdStorage::Grid(IdGrid { first, len: len as u32, width: len as u32, stride, row_stride: 0 }))
    }

    fn as_grid(ids: &[Id]) -> Option<Self> {
        let first = ids.first().copied().unwrap_or(0);
        let stride = ids.get(1).map_or(0, |&second| stride_between(first, second));
        let width = evenly_spaced(ids);
        if width == ids.len() {
            return Some(Self::strided(first, stride, width));
        }
        let row_stride = stride_between(first, ids[width]);
        let is_regular =
            |(row, ids): (usize, &[Id])| has_stride(ids, advanced(first, row, row_stride), stride);
        let is_grid = width >= NARROWEST_GRID
            && ids.len().is_multiple_of(width)
            && ids.chunks(width).enumerate().all(is_regular);
        let (len, width) = (ids.len() as u32, width as u32);
        is_grid.then_some(Self(IdStorage::Grid(IdGrid { first, len, width, stride, row_stride })))
    }

    pub fn repeated(id: Id, len: usize) -> Self {
        Self::strided(id, 0, len)
    }

    pub(crate) fn consecutive(span: Range<usize>) -> Self {
        Self::strided(span.start as Id, 1, span.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            IdStorage::Grid(grid) => grid.len as usize,
            IdStorage::Listed(ids) => ids.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, k: usize) -> Id {
        match &self.0 {
            IdStorage::Grid(grid) => grid.get(k),
            IdStorage::Listed(ids) => ids[k],
        }
    }

    /// The first id and the stride, if all are evenly spaced.
    #[inline]
    fn as_strided(&self) -> Option<(Id, i32)> {
        match self.0 {
            IdStorage::Grid(grid) if grid.width == grid.len => Some((grid.first, grid.stride)),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn as_consecutive(&self) -> Option<Range<usize>> {
        let (first, _) = self.as_strided().filter(|&(_, stride)| stride == 1)?;
        Some(first as usize..first as usize + self.len())
    }

    pub(crate) fn is_evenly_spaced_and_distinct(&self) -> bool {
        self.as_strided().is_some_and(|(_, stride)| stride != 0)
    }

    pub(crate) fn is_listed(&self) -> bool {
        matches!(self.0, IdStorage::Listed(_))
    }

    /// The one id, if all are the same.
    pub(crate) fn as_repeated(&self) -> Option<Id> {
        self.as_strided().filter(|&(_, stride)| stride == 0).map(|(id, _)| id)
    }

    /// The least and the largest id. The list must not be empty.
    pub(crate) fn bounds(&self) -> [Id; 2] {
        let widen = |[least, largest]: [Id; 2], id: Id| [least.min(id), largest.max(id)];
        match &self.0 {
            IdStorage::Grid(grid @ IdGrid { len, width, .. }) => {
                let corners = [0, width - 1, len - width, len - 1].map(|k| grid.get(k as usize));
                corners.into_iter().fold([Id::MAX, 0], widen)
            }
            IdStorage::Listed(ids) => simd(
                #[inline(always)]
                || [ids.iter().copied().fold(Id::MAX, Id::min), ids.iter().copied().fold(0, Id::max)],
            ),
        }
    }

    /// The rows of `count` entries from `start` on, each with its span among those entries.
    #[inline(always)]
    fn rows(&self, start: usize, count: usize) -> impl Iterator<Item = (Range<usize>, IdRow<'_>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let k = start + done;
            let (len, row) = match &self.0 {
                _ if done == count => return None,
                IdStorage::Listed(ids) => (count, IdRow::Listed(&ids[start..start + count])),
                IdStorage::Grid(grid) => {
                    let column = if k < grid.width as usize { k } else { k % grid.width as usize };
                    (
                        (grid.width as usize - column).min(count - done),
                        IdRow::Strided(grid.get(k), grid.stride),
                    )
                }
            };
            done += len;
            Some((done - len..done, row))
        })
    }

    /// Visits each position with its id.
    #[inline(always)]
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, Id)) {
        for (span, row) in self.rows(0, self.len()) {
            match row {
                IdRow::Strided(first, stride) => {
                    span.enumerate().for_each(|(column, k)| visit(k, advanced(first, column, stride)))
                }
                IdRow::Listed(ids) => span.zip(ids).for_each(|(k, &id)| visit(k, id)),
            }
        }
    }

    /// Copies the ids from `start` on.
    #[inline(always)]
    pub(crate) fn write(&self, start: usize, out: &mut [Id]) {
        for (span, row) in self.rows(start, out.len()) {
            match row {
                IdRow::Strided(first, stride) => out[span]
                    .iter_mut()
                    .enumerate()
                    .for_each(|(column, id)| *id = advanced(first, column, stride)),
                IdRow::Listed(ids) => out[span].copy_from_slice(ids),
            }
        }
    }

    pub fn to_vec(&self) -> Vec<Id> {
        let mut ids = vec![0; self.len()];
        self.write(0, &mut ids);
        ids
    }

    pub(crate) fn map(&self, mut image: impl FnMut(Id) -> Id) -> Self {
        let mut ids = self.to_vec();
        ids.iter_mut().for_each(|id| *id = image(*id));
        ids.into()
    }

    /// With each id moved by `to − from`.
    pub(crate) fn moved(&self, from: Id, to: Id) -> Self {
        let moved = |id: Id| id.wrapping_sub(from).wrapping_add(to);
        Self(match &self.0 {
            IdStorage::Grid(grid) => IdStorage::Grid(IdGrid { first: moved(grid.first), ..*grid }),
            IdStorage::Listed(ids) => IdStorage::Listed(Arc::new(ids.iter().copied().map(moved).collect())),
        })
    }

    /// Whether these are all positions of a list of this length, in their order.
    pub(crate) fn is_whole(&self, len: usize) -> bool {
        *self == Self::consecutive(0..len)
    }

    /// The ids at these positions.
    pub(crate) fn select(&self, positions: &Self) -> Self {
        if positions.is_whole(self.len()) {
            return self.clone();
        }
        if let (IdStorage::Grid(grid), Some((first, stride))) = (&self.0, positions.as_strided())
            && first / grid.width == positions.get(positions.len() - 1) / grid.width
        {
            return Self::strided(
                grid.get(first as usize),
                stride.wrapping_mul(grid.stride),
                positions.len(),
            );
        }
        positions.map(|k| self.get(k as usize))
    }

    /// The positions of the ids that are `wanted`.
    #[inline(always)]
    pub(crate) fn positions_where(&self, wanted: impl Fn(Id) -> bool) -> Self {
        let mut count = 0;
        self.for_each(|_, id| count += usize::from(wanted(id)));
        if count == 0 || count == self.len() {
            return Self::consecutive(0..count);
        }
        let mut positions = Vec::with_capacity(count);
        self.for_each(|k, id| positions.extend(wanted(id).then_some(k as Id)));
        positions.into()
    }

    /// The spans of its evenly spaced stretches, if those have this mean length. Otherwise one span of all.
    pub(crate) fn stretches(&self, shortest: usize) -> Vec<Range<usize>> {
        let mut spans = Vec::new();
        let mut done = 0;
        while done < self.len() && spans.len() * shortest < self.len() {
            let len = match &self.0 {
                IdStorage::Grid(grid) => grid.width as usize,
                IdStorage::Listed(ids) => evenly_spaced(&ids[done..]),
            };
            spans.push(done..done + len);
            done += len;
        }
        if done < self.len() { std::iter::once(0..self.len()).collect() } else { spans }
    }

    /// `apply(out[k], table[id[start + k]])`
    #[inline(always)]
    pub(crate) fn gather<T: Copy, U>(
        &self,
        start: usize,
        table: &[T],
        out: &mut [U],
        apply: impl Fn(&mut U, T),
    ) {
        for (span, row) in self.rows(start, out.len()) {
            let out = out[span].iter_mut();
            match row {
                IdRow::Strided(id, 0) => {
                    let entry = table[id as usize];
                    out.for_each(|out| apply(out, entry))
                }
                IdRow::Strided(first, 1) => {
                    out.zip(&table[first as usize..]).for_each(|(out, entry)| apply(out, *entry))
                }
                IdRow::Strided(first, stride) => out
                    .enumerate()
                    .for_each(|(k, out)| apply(out, table[advanced(first, k, stride) as usize])),
                IdRow::Listed(ids) => out.zip(ids).for_each(|(out, &id)| apply(out, table[id as usize])),
            }
        }
    }

    /// `apply(out[k], factors[k] · table[id[start + k]])`
    #[inline(always)]
    pub(crate) fn gather_products(
        &self,
        start: usize,
        factors: &[f64],
        table: &[f64],
        out: &mut [f64],
        apply: impl Fn(&mut f64, f64),
    ) {
        for (span, row) in self.rows(start, out.len()) {
            let pairs = out[span.clone()].iter_mut().zip(&factors[span]);
            match row {
                IdRow::Strided(id, 0) => {
                    let entry = table[id as usize];
                    pairs.for_each(|(out, factor)| apply(out, factor * entry))
                }
                IdRow::Strided(first, 1) => pairs
                    .zip(&table[first as usize..])
                    .for_each(|((out, factor), entry)| apply(out, factor * entry)),
                IdRow::Strided(first, stride) => pairs.enumerate().for_each(|(k, (out, factor))| {
                    apply(out, factor * table[advanced(first, k, stride) as usize])
                }),
                IdRow::Listed(ids) => {
                    pairs.zip(ids).for_each(|((out, factor), &id)| apply(out, factor * table[id as usize]))
                }
            }
        }
    }

    /// `apply(table[id[start + k]], given[k])`
    #[inline(always)]
    pub(crate) fn scatter<T, U: Copy>(
        &self,
        start: usize,
        given: &[U],
        table: &mut [T],
        apply: impl Fn(&mut T, U),
    ) {
        for (span, row) in self.rows(start, given.len()) {
            let given = given[span].iter().copied();
            match row {
                IdRow::Strided(id, 0) => {
                    let entry = &mut table[id as usize];
                    given.for_each(|own| apply(entry, own))
                }
                IdRow::Strided(first, 1) => {
                    table[first as usize..].iter_mut().zip(given).for_each(|(entry, own)| apply(entry, own))
                }
                IdRow::Strided(first, stride) => given
                    .enumerate()
                    .for_each(|(k, own)| apply(&mut table[advanced(first, k, stride) as usize], own)),
                IdRow::Listed(ids) => {
                    given.zip(ids).for_each(|(own, &id)| apply(&mut table[id as usize], own))
                }
            }
        }
    }

    /// As many entries of the table as fill the buffer, for the ids from `start` on. Consecutive ones are not copied.
    #[inline(always)]
    pub(crate) fn read<'a>(&self, start: usize, table: &'a [f64], buffer: &'a mut [f64]) -> &'a [f64] {
        if let Some((first, 1)) = self.as_strided() {
            return &table[first as usize + start..][..buffer.len()];
        }
        self.gather(start, table, buffer, |out, entry| *out = entry);
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn examples() -> [Vec<Id>; 6] {
        let grid = |at: fn(Id, Id) -> Id| (0..40).map(|k| at(k / 10, k % 10)).collect();
        [
            grid(|row, column| 5 + 10 * row + column),
            grid(|row, _| 7 * row),
            grid(|_, column| 90 - 3 * column),
            grid(|row, column| row + 4 * column),
            grid(|row, column| row * row + column),
            vec![3; 40],
        ]
    }

    #[test]
    fn only_irregular_ids_are_listed() {
        let is_listed = examples().map(|ids| IdList::from(ids).is_listed());
        assert_eq!(is_listed, [false, false, false, false, true, false]);
    }

    #[test]
    fn every_storage_reads_like_the_plain_list() {
        let table: Vec<f64> = (0..100).map(f64::from).collect();
        for ids in examples() {
            let list = IdList::from(ids.clone());
            assert_eq!(list.to_vec(), ids);
            assert_eq!(list.bounds(), [*ids.iter().min().unwrap(), *ids.iter().max().unwrap()]);
            let read = list.read(7, &table, &mut [0.0; 25]).to_vec();
            assert!(read.iter().zip(&ids[7..]).all(|(found, id)| *found == f64::from(*id)));
            let mut counts = [0; 100];
            list.scatter(0, &[1; 40], &mut counts, |count, one| *count += one);
            assert!((0..100).all(|id| counts[id as usize] == ids.iter().filter(|own| **own == id).count()));
            for positions in [vec![11, 13, 15], vec![2, 12, 22, 32], vec![39, 0, 5], vec![8]] {
                let wanted: IdList = positions.iter().map(|&k| ids[k as usize]).collect();
                assert_eq!(list.select(&positions.into()), wanted);
            }
        }
    }
}
