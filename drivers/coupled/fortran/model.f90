! Two layers of temperature in a periodic channel, stirred by a meandering jet and by their own gradients,
! with salinity as a passive tracer in single precision. Each rank holds a band of rows, with halos.
!
!   mpiexec -n 2 ./model    reads model.nml, and advances its restart_in to its restart_out
program channel
  use mpi
  use restart, only: read_restart, write_restart
  implicit none
  integer, parameter :: nx = 48, ny = 32, nz = 2
  real(8), parameter :: dt = 0.2d0, pi = acos(-1d0)
  real(8), allocatable :: temp(:, :, :)
  real(4), allocatable :: salt(:, :)
  character(256) :: restart_in = "input.nc", restart_out = "output.nc"
  integer :: first_step = 1, last_step = 10
  integer :: comm, rank, ranks, j0, j1, step, unit, ierr
  namelist /run/ restart_in, restart_out, first_step, last_step

  call MPI_Init(ierr)
  comm = MPI_COMM_WORLD
  call MPI_Comm_rank(comm, rank, ierr)
  call MPI_Comm_size(comm, ranks, ierr)
  j0 = rank * ny / ranks + 1
  j1 = (rank + 1) * ny / ranks
  allocate(temp(0:nx + 1, j0 - 1:j1 + 1, nz), source=0d0)
  allocate(salt(0:nx + 1, j0 - 1:j1 + 1), source=0.0)

  open(newunit=unit, file="model.nml", status="old", action="read")
  read(unit, nml=run)
  close(unit)
  call read_restart(restart_in, j0, temp(1:nx, j0:j1, :), salt(1:nx, j0:j1))
  call fill_halos()

  do step = first_step, last_step
    call advance((step - 1) * dt)
    call fill_halos()
  end do

  call write_restart(restart_in, restart_out, comm, j0, temp(1:nx, j0:j1, :), salt(1:nx, j0:j1))
  call MPI_Finalize(ierr)

contains

  subroutine advance(time)
    real(8), intent(in) :: time
    real(8) :: old(0:nx + 1, j0 - 1:j1 + 1, nz + 1), u, v, phase, across, rate(nz + 1), own(3, 3)
    integer :: i, j, k
    old(:, :, :nz) = temp
    old(:, :, nz + 1) = salt
    do j = j0, j1
      across = pi * (j - 0.5d0) / ny
      do i = 1, nx
        phase = 4 * pi * i / nx - 0.15d0 * time
        do k = 1, nz + 1
          own = old(i - 1:i + 1, j - 1:j + 1, k)
          if (j == 1) own(:, 1) = own(:, 2) ! nothing crosses the walls
          if (j == ny) own(:, 3) = own(:, 2)
          if (k == 1) then
            u = sin(across) - 0.4d0 * sin(phase) * cos(across) - 0.3d0 * tanh(own(2, 3) - own(2, 1))
            v = 0.5d0 * cos(phase) * sin(across) + 0.3d0 * tanh(own(3, 2) - own(1, 2)) * sin(across)
          end if
          rate(k) = tendency(own, merge(0.4d0, 1d0, k == nz) * u, merge(0.4d0, 1d0, k == nz) * v)
        end do
        temp(i, j, :) = old(i, j, :nz) + dt * (rate(:nz) + 0.01d0 * (old(i, j, nz:1:-1) - old(i, j, :nz)))
        salt(i, j) = real(old(i, j, nz + 1) + dt * rate(nz + 1), 4)
      end do
    end do
  end subroutine

  ! Lax-Wendroff advection, cross term and all, with a little diffusion.
  pure real(8) function tendency(c, u, v)
    real(8), intent(in) :: c(3, 3), u, v
    tendency = -u * (c(3, 2) - c(1, 2)) / 2 - v * (c(2, 3) - c(2, 1)) / 2 &
               + (0.02d0 + dt * u**2 / 2) * (c(3, 2) - 2 * c(2, 2) + c(1, 2)) &
               + (0.02d0 + dt * v**2 / 2) * (c(2, 3) - 2 * c(2, 2) + c(2, 1)) &
               + dt * u * v * (c(3, 3) - c(1, 3) - c(3, 1) + c(1, 1)) / 4
  end function

  subroutine fill_halos()
    real(8) :: layer(0:nx + 1, j0 - 1:j1 + 1)
    integer :: k
    do k = 1, nz
      call exchange(temp(:, :, k))
    end do
    layer = salt
    call exchange(layer)
    salt = real(layer, 4)
  end subroutine

  subroutine exchange(a)
    real(8), intent(inout) :: a(0:nx + 1, j0 - 1:j1 + 1)
    integer :: south, north
    south = merge(rank - 1, MPI_PROC_NULL, rank > 0)
    north = merge(rank + 1, MPI_PROC_NULL, rank < ranks - 1)
    a(0, :) = a(nx, :)
    a(nx + 1, :) = a(1, :)
    call MPI_Sendrecv(a(:, j1), nx + 2, MPI_REAL8, north, 0, a(:, j0 - 1), nx + 2, MPI_REAL8, south, 0, &
                      comm, MPI_STATUS_IGNORE, ierr)
    call MPI_Sendrecv(a(:, j0), nx + 2, MPI_REAL8, south, 1, a(:, j1 + 1), nx + 2, MPI_REAL8, north, 1, &
                      comm, MPI_STATUS_IGNORE, ierr)
  end subroutine
end program
