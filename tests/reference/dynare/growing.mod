// A growth model written with its trend, and solved in logs. "dynare growing nostrict" (5.3) writes growing.json.
parameters alpha beta delta drift;
alpha = 0.3; beta = 0.98; delta = 0.05; drift = 1.01;
var g news;
trend_var(growth_factor = g) A;
var(deflator = A) c k y;
varexo e unused;

model;
1/c = beta/c(+1)*(alpha*y(+1)/k + 1 - delta);
y = k(-1)^alpha*A^(1 - alpha);
k = (1 - delta)*k(-1) + y - c;
log(g/drift) = 0.4*log(g(-1)/drift) + e;
news = g/EXPECTATION(-1)(g);
end;

initval;
g = drift; k = 6; y = 1.7; c = 1.3; news = 1;
end;
steady(tolf = 1e-13);
shocks; var e; stderr 0.01; end;
stoch_simul(order = 1, loglinear, irf = 6, nograph, noprint);
out.steady = oo_.steady_state(1:5);
out.variance = oo_.var;
out.irf = oo_.irfs;
file = fopen('growing.json', 'w'); fprintf(file, '%s\n', jsonencode(out)); fclose(file);
