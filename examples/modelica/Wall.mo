model Wall "A heated slab that radiates, and whose conductivity depends on its temperature"
  constant Integer n = 300;
  constant Real dx = 0.02 / n;
  parameter Real k(unit="W/(m.K)") = 15;
  parameter Real h(unit="W/(m2.K)") = 200;
  input Real flux(unit="W/m2", start=5e4);
  output Real front(unit="K");
  output Real back(unit="K");
  Real T[n](each start=300, each fixed=true);
protected
  Real q[n + 1];
equation
  q[1] = flux - 0.8 * 5.67e-8 * (T[1]^4 - 300^4);
  for i in 2:n loop
    q[i] = k * ((T[i - 1] + T[i]) / 600)^0.4 * (T[i - 1] - T[i]) / dx;
  end for;
  q[n + 1] = h * (T[n] - 300);
  for i in 1:n loop
    3.6e6 * dx * der(T[i]) = q[i] - q[i + 1];
  end for;
  front = T[1];
  back = T[n];
end Wall;
