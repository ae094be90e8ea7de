# Needs the MPI that pda runs on, and netCDF-Fortran. `model` is the plain program; `coupled` has the patch.
FFLAGS = -O2 $(shell nf-config --fflags)
LDLIBS = -lnetcdff

all: model coupled members

model: model.f90 restart.o
	mpif90 $(FFLAGS) $^ -o $@ $(LDLIBS)

coupled: model.f90 coupling.patch restart.o pda/pda.c
	patch --quiet --output=coupled.f90 model.f90 coupling.patch
	mpicc -O2 -c pda/pda.c
	mpif90 $(FFLAGS) pda/pda.f90 coupled.f90 restart.o pda.o -o $@ $(LDLIBS)

restart.o: restart.f90
	mpif90 $(FFLAGS) -c $<

pda/pda.c:
	pda couple pda

members:
	python first_members.py
