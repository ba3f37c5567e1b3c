! Steps an array of cells of hydrogen and air until they have burnt, as a flow code would, and prints when each ignited.
!
!   lilan export runs/hydrogen -o exported
!   cc -O2 -march=native -c exported/stepper.c -o kernel.o
!   gfortran -O2 -fopenmp exported/stepper.f90 examples/cells.f90 kernel.o -o cells && ./cells
program cells
  use, intrinsic :: iso_c_binding, only: c_double, c_size_t
  use lilan_stepper
  implicit none
  integer, parameter :: n_cells = 1024, block_size = 128, n_steps = 1000
  integer, parameter :: T = 1, p = 2, H2 = 3, O2 = 6, N2 = 12  ! stepper.h lists the columns, counting from 0
  real(c_double), parameter :: dt(1) = 1e-6_c_double
  real(c_double) :: states(lilan_n_states, n_cells), start(n_cells), delay(n_cells)
  integer :: cell, step, first, status

  start = [(1000 + 400 * (cell - 1.0_c_double) / (n_cells - 1), cell = 1, n_cells)]
  states = 0
  states(T, :) = start
  states(p, :) = 101325
  states(H2, :) = 0.0285_c_double
  states(O2, :) = 0.2264_c_double
  states(N2, :) = 0.7451_c_double
  delay = 0
  status = 0

  do step = 1, n_steps
    !$omp parallel do reduction(ior:status)
    do first = 1, n_cells, block_size
      status = ior(status, lilan_step(states(:, first:first + block_size - 1), int(block_size, c_size_t), dt, 1_c_size_t))
    end do
    where (delay <= 0 .and. states(T, :) > start + 400) delay = step * dt(1)
  end do
  if (iand(status, lilan_out_of_range) /= 0) print "(a)", "# some cells left the trained range"
  if (iand(status, lilan_bad_dt + lilan_not_finite) /= 0) error stop "a cell could not be stepped"

  print "(a)", "# start (K)   delay (s)     end (K)"
  do cell = 1, n_cells, 341
    print "(f11.2, es12.3, f12.3)", start(cell), delay(cell), states(T, cell)
  end do
end program
