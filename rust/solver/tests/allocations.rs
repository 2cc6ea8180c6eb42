//! The loops of the paper's methods allocate nothing per iteration, and neither does a warm solve beyond its result.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use equipoise_linalg::vector::uniform_hash;
use equipoise_solver::set::{self, Limit, Region};
use equipoise_solver::{Change, Dense, Matrix, Method, Options, Solver, Status, Watch, bifunction};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const N: usize = 12;

fn allocations(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

fn matrix(rows: usize, entry: impl Fn(usize, usize) -> f64) -> Matrix {
    Matrix::Dense(Dense { rows, cols: N, values: (0..rows * N).map(|at| entry(at / N, at % N)).collect() })
}

fn solver(region: Region, curvature: f64, options: Options) -> Solver {
    let p = matrix(N, |i, j| uniform_hash(i * N + j) - uniform_hash(j * N + i) + f64::from(i == j));
    let q = (0..N).map(|i| 6.0 * uniform_hash(i) - 3.0).collect();
    let f = bifunction::quadratic(p, &Matrix::scalar(N, curvature), q).unwrap();
    Solver::new(f, region.into(), options).unwrap()
}

fn polyhedron() -> Region {
    let rows = (Some(matrix(6, |i, j| uniform_hash(99 + i * N + j) - 0.5)), Some(vec![0.2; 6]));
    set::polyhedron(rows, (None, None), [Some(Limit::All(-0.5)), Some(Limit::All(0.5))]).unwrap()
}

#[test]
fn the_papers_loops_allocate_nothing_per_iteration() {
    let sets = [
        (set::uniform_bounds(N, -0.5, 0.5).unwrap(), 0.1),
        (set::simplex(N, 3.0).unwrap(), 0.0),
        (set::ball(vec![0.0; N], 1.0).unwrap(), 0.0),
        (polyhedron(), 0.0),
        (polyhedron(), 0.1),
    ];
    for method in [Method::Extragradient, Method::LineSearch] {
        for (number, (region, curvature)) in sets.iter().enumerate() {
            // The short step makes the active set change throughout the run.
            let counts = [5, 700].map(|max_iter| {
                let options = Options {
                    method,
                    max_iter,
                    rho: Some(equipoise_solver::Schedule::Constant(2e-3)),
                    ..Options::default()
                };
                let mut solver = solver(region.clone(), *curvature, options);
                allocations(|| {
                    assert_eq!(solver.solve(None, &Watch::default()).unwrap().iterations, max_iter)
                })
            });
            // The last verdict and its message depend on the point. One allocation in 50 iterations would show.
            assert!(counts[0] > 0 && counts[1] < counts[0] + 14, "{method:?} on set {number}: {counts:?}");
        }
    }
}

#[test]
fn a_warm_solve_allocates_only_its_result() {
    let mut solver = solver(polyhedron(), 0.0, Options::default());
    let mut q = solver.bifunction().q.clone();
    for round in 0..5 {
        q[0] += 1e-4;
        let count = allocations(|| {
            solver.update(None, Change { q: Some(&q), ..Change::default() }).unwrap();
            assert_eq!(solver.solve(None, &Watch::default()).unwrap().status, Status::Solved);
        });
        assert!(round == 0 || count == 2, "{count} allocations, where x and the multipliers need two");
    }
}
