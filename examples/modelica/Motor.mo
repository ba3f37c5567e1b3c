model Motor "A DC motor that drives a fan"
  parameter Real R(unit="Ohm") = 1;
  parameter Real J(unit="kg.m2") = 0.002;
  parameter Real L(unit="H") = 0.02;
  input Real voltage(unit="V", start=12);
  output Real current(unit="A", start=0, fixed=true);
  output Real speed(unit="rad/s", start=0, fixed=true);
equation
  L * der(current) = voltage - R * current - 0.1 * speed;
  J * der(speed) = 0.1 * current - 2e-5 * speed * abs(speed);
end Motor;
