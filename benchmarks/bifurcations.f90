! Three models for AUTO-07p, told apart by NDIM, with infection in logs and time in years.
! 2: Ruan & Wang. U: log I, R. PAR: k, alpha.
! 3: SIRWS. U: S, log I, W. PAR: nu, kappa.
! 5: SEIR with a season. U: S, log E, log I, and an oscillator. PAR: a, beta / 1000.
SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  IMPLICIT NONE
  INTEGER, INTENT(IN) :: NDIM, ICP(*), IJAC
  DOUBLE PRECISION, INTENT(IN) :: U(NDIM), PAR(*)
  DOUBLE PRECISION, INTENT(OUT) :: F(NDIM)
  DOUBLE PRECISION, INTENT(INOUT) :: DFDU(NDIM, NDIM), DFDP(NDIM, *)
  DOUBLE PRECISION, PARAMETER :: W = 8*ATAN(1D0)
  DOUBLE PRECISION :: S, I, R, D, B, Q

  SELECT CASE (NDIM)
  CASE (2)
    I = EXP(U(1))
    S = 1 - I - U(2)
    D = 1 + PAR(2)*I*I
    B = PAR(1)*I/D
    F = (/ B*S - 4.5D0, 4*I - U(2) /)
    IF (IJAC == 0) RETURN
    DFDU(1, :) = (/ B*(S*(2/D - 1) - I), -B /)
    DFDU(2, :) = (/ 4*I, -1D0 /)
    IF (IJAC == 1) RETURN
    DFDP(:, 1) = (/ I*S/D, 0D0 /)
    DFDP(:, 2) = (/ -B*S*I*I/D, 0D0 /)
  CASE (3)
    I = EXP(U(2))
    R = 1 - U(1) - I - U(3)
    B = 260*I
    Q = 2*PAR(2)
    F = (/ 0.0125D0*(1 - U(1)) - B*U(1) + Q*U(3), 260*U(1) - 17.0125D0, &
           Q*(R - U(3)) - (PAR(1)*B + 0.0125D0)*U(3) /)
    IF (IJAC == 0) RETURN
    DFDU(1, :) = (/ -0.0125D0 - B, -B*U(1), Q /)
    DFDU(2, :) = (/ 260D0, 0D0, 0D0 /)
    DFDU(3, :) = (/ -Q, -Q*I - PAR(1)*B*U(3), -2*Q - PAR(1)*B - 0.0125D0 /)
    IF (IJAC == 1) RETURN
    DFDP(:, 1) = (/ 0D0, 0D0, -B*U(3) /)
    DFDP(:, 2) = (/ 2*U(3), 0D0, 2*(R - U(3)) /)
  CASE (5)
    I = EXP(U(3))
    Q = EXP(U(3) - U(2))
    D = 1000*(1 + PAR(1)*U(4))
    B = PAR(2)*D
    R = 1 - U(4)**2 - U(5)**2
    F = (/ 0.02D0*(1 - U(1)) - B*U(1)*I, B*U(1)*Q - 45.645D0, 45.625D0/Q - 73.02D0, &
           R*U(4) - W*U(5), R*U(5) + W*U(4) /)
    IF (IJAC == 0) RETURN
    S = 1000*PAR(2)*U(1)
    DFDU(1, :) = (/ -0.02D0 - B*I, 0D0, -B*U(1)*I, -S*PAR(1)*I, 0D0 /)
    DFDU(2, :) = (/ B*Q, -B*U(1)*Q, B*U(1)*Q, S*PAR(1)*Q, 0D0 /)
    DFDU(3, :) = (/ 0D0, 45.625D0/Q, -45.625D0/Q, 0D0, 0D0 /)
    DFDU(4, :) = (/ 0D0, 0D0, 0D0, R - 2*U(4)**2, -W - 2*U(4)*U(5) /)
    DFDU(5, :) = (/ 0D0, 0D0, 0D0, W - 2*U(4)*U(5), R - 2*U(5)**2 /)
    IF (IJAC == 1) RETURN
    DFDP(:, 1) = (/ -S*U(4)*I, S*U(4)*Q, 0D0, 0D0, 0D0 /)
    DFDP(:, 2) = (/ -D*U(1)*I, D*U(1)*Q, 0D0, 0D0, 0D0 /)
  END SELECT
END SUBROUTINE FUNC

SUBROUTINE STPNT
END SUBROUTINE STPNT

SUBROUTINE BCND
END SUBROUTINE BCND

SUBROUTINE ICND
END SUBROUTINE ICND

SUBROUTINE FOPT
END SUBROUTINE FOPT

SUBROUTINE PVLS
END SUBROUTINE PVLS
