// Makes growth.txt with Dynare 5.3: the steady state, the covariance, and 8 periods of each impulse response.
var c k h y z g; varexo ez eg; parameters alpha beta delta psi habit rho;
alpha = 0.36; beta = 0.985; delta = 0.03; psi = 2; habit = 0.4; rho = 0.9;
model;
(c - habit*c(-1))^(-psi) = beta*(c(+1) - habit*c)^(-psi)*(alpha*y(+1)/k + 1 - delta);
3*sqrt(h) = (c - habit*c(-1))^(-psi)*(1 - alpha)*y/h;
y = exp(z)*k(-1)^alpha*h^(1 - alpha);
k = (1 - delta)*k(-1) + y - c - 0.2*exp(g);
z = rho*z(-1) - 0.1*z(-2) + 0.01*ez + 0.004*ez(-2);
g = 0.5*g(-1) + 0.2*log(y(+2)/steady_state(y)) + 0.02*eg;
end;
initval; c = 1; k = 20; h = 0.8; y = 2; end;
steady(tolf = 1e-13);
shocks; var ez = 1; var eg = 1; end;
stoch_simul(order = 1, irf = 8, nograph, noprint);
numbers = [oo_.steady_state(1:6); oo_.var(:)];
numbers = [numbers; reshape(cell2mat(struct2cell(oo_.irfs))', [], 1)];
dlmwrite('growth.txt', reshape(numbers, 6, [])', 'delimiter', ' ', 'precision', 12);
