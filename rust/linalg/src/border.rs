//! What the blocks of a matrix take from the border that links them. A front would carry that to its parent, and so
//! move a square as wide as the border at each level. Here like fronts of all blocks share one large product.

use crate::Pause;
use crate::analysis::Analysis;
use crate::assembly::Assembly;
use crate::piece::Piece;
use crate::symmetric_front::take_out;

/// The finished rows in one product.
const PANEL: usize = 256;

/// A finished front's indices and its pivots' rows.
type Finished<'a> = (&'a [u32], &'a [f64]);

fn finished(pieces: &[Piece]) -> Vec<Finished<'_>> {
    let mut fronts = Vec::new();
    for piece in pieces {
        let (mut indices, mut factors) = (&piece.indices[..], &piece.factors[..]);
        let take = |&(k, f): &(usize, usize)| {
            (indices.split_off(..f).unwrap_or_default(), factors.split_off(..k * f).unwrap_or_default())
        };
        fronts.extend(piece.shapes.iter().map(take));
    }
    fronts
}

/// Takes all earlier fronts out of the border's, which has f indices. `place` finds those there, unless they are
/// pinned. False if `pause` stopped it.
pub(crate) fn take_blocks_out(
    (analysis, pieces): (&Analysis, &[Piece]),
    place: impl Fn(u32) -> Option<usize>,
    (front, f): (&mut [f64], usize),
    pause: Pause,
) -> bool {
    let fronts = finished(pieces);
    let mut assembly = Assembly::new(true);
    let (mut panel, mut pivots, mut square, mut room) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for group in &analysis.groups {
        let first = &analysis.fronts[group[0]];
        let part = &analysis.indices[first.span.end - first.trimmed..first.span.end];
        let targets: Vec<usize> = part.iter().filter_map(|&i| place(i)).collect();
        let width = targets.len();
        let is_apart = width < f;
        square.clear();
        square.resize(if is_apart { width * width } else { 0 }, 0.0);
        let own = group.iter().map(|&at| fronts[at]).filter(|_| width > 0);
        let mut rows =
            own.flat_map(|(indices, rows)| rows.chunks_exact(indices.len()).enumerate()).peekable();
        while rows.peek().is_some() {
            panel.clear();
            pivots.clear();
            for (p, row) in rows.by_ref().take(PANEL) {
                panel.extend_from_slice(&row[row.len() - width..]);
                pivots.push(row[p]);
            }
            let target = if is_apart { &mut square[..] } else { &mut *front };
            if !(take_out((&panel, |p| 1.0 / pivots[p]), target, [0, width], &mut room, pause)
                && pause(panel.len()))
            {
                return false;
            }
        }
        assembly.add_child(&square, width, &targets, front, f);
    }
    true
}
