! blocks.c in Fortran, for one rank.
program blocks
  use pda
  implicit none
  real(8), target :: x(3, 4)
  real(8) :: rate(3, 4)
  integer :: i, step
  call pda_start()
  x = reshape([(pda_member() * i, i = 1, 12)], shape(x))
  rate = 0.1d0 * x
  do i = 1, 4
    call pda_field("x", x(:, i), first=[3 * i - 2])
  end do
  do while (pda_assimilate(step))
    if (pda_updated()) then
      print "(a, i0, a, i0)", "updated member ", pda_member(), " rank 0 step ", step - 1
      rate = 0.1d0 * x
    end if
    x = x + rate
    rate = 0.1d0 * x
  end do
  call pda_finish()
end program
