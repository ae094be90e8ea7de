! Couples a Fortran model to pda in memory. Compile this and pda.c with the model; pda.h says more of each call.
module pda
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: pda_start, pda_field, pda_assimilate, pda_updated, pda_finish, pda_member

  ! call pda_field(name, array [, first] [, halo]) registers a piece of a field on this rank.
  ! The array must be contiguous, and a target or a pointer. Along each of its dimensions, first is the index
  ! in the whole grid (from 1) of its first point that is not halo, and halo is the number of halo points on
  ! either side. A call with another first adds a piece.
  interface pda_field
    module procedure field_float, field_double
  end interface

  interface
    subroutine pda_finish() bind(c)
    end subroutine

    integer(c_int) function pda_member() bind(c)
      import :: c_int
    end function

    integer(c_int) function c_updated() bind(c, name="pda_updated")
      import :: c_int
    end function

    integer(c_int) function c_start() bind(c, name="pda_start_fortran")
      import :: c_int
    end function

    integer(c_int) function c_assimilate(step) bind(c, name="pda_assimilate")
      import :: c_int
      integer(c_int), intent(out), optional :: step
    end function

    subroutine c_field(name, data, bytes, ndim, shape, first, halo) bind(c, name="pda_field")
      import :: c_char, c_int, c_ptr
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: data
      integer(c_int), value :: bytes, ndim
      integer(c_int), intent(in) :: shape(*), first(*), halo(*)
    end subroutine

    subroutine c_fail(text) bind(c, name="pda_fail_fortran")
      import :: c_char
      character(kind=c_char), intent(in) :: text(*)
    end subroutine
  end interface

contains

  ! comm takes the place of MPI_COMM_WORLD. With mpi_f08, pass comm%MPI_VAL. A serial model leaves it out.
  subroutine pda_start(comm)
    integer, intent(out), optional :: comm
    integer :: handle
    handle = c_start()
    if (present(comm)) comm = handle
  end subroutine

  ! True if another step is to be taken; step is then its number, from 1.
  logical function pda_assimilate(step)
    integer, intent(out), optional :: step
    integer(c_int) :: taken
    if (present(step)) then
      pda_assimilate = c_assimilate(taken) /= 0
      step = taken + 1
    else
      pda_assimilate = c_assimilate() /= 0
    end if
  end function

  ! True if the last pda_assimilate changed the fields, so that what follows from them must be worked out anew.
  logical function pda_updated()
    pda_updated = c_updated() /= 0
  end function

  ! The pointer attribute makes the compiler insist on a target, and never pass a temporary copy.
  subroutine field_float(name, array, first, halo)
    character(*), intent(in) :: name
    real(c_float), pointer, intent(in) :: array(..)
    integer, intent(in), optional :: first(:), halo(:)
    if (.not. associated(array)) call c_fail(trim(name) // " is not allocated" // c_null_char)
    call register(name, array, 4, first, halo)
  end subroutine

  subroutine field_double(name, array, first, halo)
    character(*), intent(in) :: name
    real(c_double), pointer, intent(in) :: array(..)
    integer, intent(in), optional :: first(:), halo(:)
    if (.not. associated(array)) call c_fail(trim(name) // " is not allocated" // c_null_char)
    call register(name, array, 8, first, halo)
  end subroutine

  subroutine register(name, array, bytes, first, halo)
    character(*), intent(in) :: name
    type(*), target, intent(in) :: array(..)
    integer, intent(in) :: bytes
    integer, intent(in), optional :: first(:), halo(:)
    integer(c_int) :: lengths(rank(array))
    type(c_ptr) :: address
    if (.not. is_contiguous(array)) call c_fail(trim(name) // " is not contiguous; register the whole " // &
                                                "array, and give its halos" // c_null_char)
    lengths = int(shape(array), c_int)
    lengths = lengths(size(lengths):1:-1)
    address = c_null_ptr
    if (all(lengths > 0)) address = c_loc(array)
    call c_field(trim(name) // c_null_char, address, int(bytes, c_int), size(lengths, kind=c_int), &
                 lengths, for_c(first, 1), for_c(halo, 0))
  contains
    ! Slowest dimension first, and counted from 0.
    function for_c(numbers, base) result(reversed)
      integer, intent(in), optional :: numbers(:)
      integer, intent(in) :: base
      integer(c_int) :: reversed(size(lengths))
      reversed = 0
      if (.not. present(numbers)) return
      if (size(numbers) /= size(lengths)) call c_fail("first and halo need one number for each dimension of " &
                                                      // trim(name) // c_null_char)
      reversed = int(numbers(size(numbers):1:-1) - base, c_int)
    end function
  end subroutine
end module
