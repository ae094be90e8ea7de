! The channel model's netCDF restart files: temp(z, y, x) and salt(y, x), with their coordinates.
module restart
  use mpi
  use netcdf
  implicit none
  private
  public :: read_restart, write_restart

contains

  ! This rank's rows, which begin at j0.
  subroutine read_restart(path, j0, temp, salt)
    character(*), intent(in) :: path
    integer, intent(in) :: j0
    real(8), intent(out) :: temp(:, :, :)
    real(4), intent(out) :: salt(:, :)
    integer :: file
    call check(nf90_open(trim(path), nf90_nowrite, file))
    call check(nf90_get_var(file, variable(file, "temp"), temp, start=[1, j0, 1]))
    call check(nf90_get_var(file, variable(file, "salt"), salt, start=[1, j0]))
    call check(nf90_close(file))
  end subroutine

  ! A copy of the file `like`, into which the ranks put their rows in turn.
  subroutine write_restart(like, path, comm, j0, temp, salt)
    character(*), intent(in) :: like, path
    integer, intent(in) :: comm, j0
    real(8), intent(in) :: temp(:, :, :)
    real(4), intent(in) :: salt(:, :)
    integer :: file, rank, ranks, turn, ierr
    call MPI_Comm_rank(comm, rank, ierr)
    call MPI_Comm_size(comm, ranks, ierr)
    if (rank == 0) call copy(trim(like), trim(path))
    do turn = 0, ranks - 1
      if (turn == rank) then
        call check(nf90_open(trim(path), nf90_write, file))
        call check(nf90_put_var(file, variable(file, "temp"), temp, start=[1, j0, 1]))
        call check(nf90_put_var(file, variable(file, "salt"), salt, start=[1, j0]))
        call check(nf90_close(file))
      end if
      call MPI_Barrier(comm, ierr)
    end do
  end subroutine

  subroutine copy(source, target)
    character(*), intent(in) :: source, target
    character(:), allocatable :: bytes
    integer :: unit, length
    open(newunit=unit, file=source, access="stream", action="read")
    inquire(unit, size=length)
    allocate(character(length) :: bytes)
    read(unit) bytes
    close(unit)
    open(newunit=unit, file=target, access="stream", status="replace")
    write(unit) bytes
    close(unit)
  end subroutine

  integer function variable(file, name)
    integer, intent(in) :: file
    character(*), intent(in) :: name
    call check(nf90_inq_varid(file, name, variable))
  end function

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= nf90_noerr) error stop trim(nf90_strerror(status))
  end subroutine
end module
