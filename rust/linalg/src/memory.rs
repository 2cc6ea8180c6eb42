//! Allocations that grow faster than the input, and so must fail rather than abort.

/// The most numbers that one dense matrix or one set of sparse factors may hold (4 GiB).
pub const MAX_ENTRIES: usize = 1 << 29;

/// Room for this many numbers was refused, by [`MAX_ENTRIES`] or by the system.
#[derive(Debug, Clone, Copy)]
pub struct TooLarge(pub usize);

pub fn zeros(len: usize) -> Result<Vec<f64>, TooLarge> {
    if len > MAX_ENTRIES
        || (len > 1 << 16 && std::hint::black_box(&mut Vec::<f64>::new()).try_reserve_exact(len).is_err())
    {
        return Err(TooLarge(len));
    }
    // The system zeroes these pages when they are first touched, so this takes no time at any size.
    Ok(vec![0.0; len])
}

/// Makes `values` at least `len` long.
pub(crate) fn grow(values: &mut Vec<f64>, len: usize) -> Result<(), TooLarge> {
    if values.is_empty() {
        *values = zeros(len)?;
    } else if len > values.len() {
        if len > MAX_ENTRIES || values.try_reserve_exact(len - values.len()).is_err() {
            return Err(TooLarge(len));
        }
        values.resize(len, 0.0);
    }
    Ok(())
}
