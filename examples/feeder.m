% A low-voltage feeder of two streets behind a 250 kVA transformer, as a MATPOWER case.
% Its loads stand for what is not modelled as a home: shops, lights and flats.
function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 1;
%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	20	1	1.05	0.95;
	2	1	0	0	0	0	1	1	0	0.4	1	1.05	0.95;
	3	1	0.004	0.001	0	0	1	1	0	0.4	1	1.05	0.95;
	4	1	0.002	0.0005	0	0	1	1	0	0.4	1	1.05	0.95;
	5	1	0.002	0.0005	0	0	1	1	0	0.4	1	1.05	0.95;
	6	1	0.003	0.001	0	0	1	1	0	0.4	1	1.05	0.95;
	7	1	0.002	0.0005	0	0	1	1	0	0.4	1	1.05	0.95;
	8	1	0.001	0.0003	0	0	1	1	0	0.4	1	1.05	0.95;
];
%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	1	-1	1.02	1	1	1	-1;
];
%	from	to	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.05	0.15	0	0.25	0	0	1	0	1	-360	360;
	2	3	0.13	0.05	0	0.19	0	0	0	0	1	-360	360;
	3	4	0.13	0.05	0	0.19	0	0	0	0	1	-360	360;
	4	5	0.13	0.05	0	0.19	0	0	0	0	1	-360	360;
	2	6	0.2	0.08	0	0.19	0	0	0	0	1	-360	360;
	6	7	0.2	0.08	0	0.19	0	0	0	0	1	-360	360;
	7	8	0.2	0.08	0	0.19	0	0	0	0	1	-360	360;
];
%	model	startup	shutdown	n	costs
mpc.gencost = [
	2	0	0	2	100	0;
];
