# The paper's experiments and figures; see docs/paper.md.
#
#   make paper                   reduced sizes, in out/paper
#   make paper PAPER_SIZE=full   the paper's own sizes
#   make paper-images            copy the figures into docs/images
#
# Any PAPER_ variable can be set on the command line. Only what it affects is done again.

PAPER_SIZE ?= quick
PAPER_OUT ?= out/paper

# Sizes are counts and not time limits, so the energies are the same on a busy machine.
ifeq ($(PAPER_SIZE),quick)
PAPER_ITERATIONS_three-bb ?= 100
PAPER_ITERATIONS_three-wfr ?= 60
PAPER_SEEDS ?= 8
PAPER_SPREAD_ITERATIONS_bb ?= 40
PAPER_SPREAD_ITERATIONS_wfr ?= 20
else ifeq ($(PAPER_SIZE),full)
PAPER_ITERATIONS_three-bb ?= 10000
PAPER_ITERATIONS_three-wfr ?= 1000
PAPER_SEEDS ?= 100
PAPER_SPREAD_ITERATIONS_bb ?= 1000
PAPER_SPREAD_ITERATIONS_wfr ?= 100
else
$(error PAPER_SIZE must be quick or full, not '$(PAPER_SIZE)')
endif

PAPER_ITERATIONS_crossing-bb ?= 100
PAPER_ITERATIONS_crossing-wfr ?= 100
PAPER_RANDOM_N ?= 25
PAPER_UNIFORM_N_bb ?= 256
PAPER_UNIFORM_N_wfr ?= 128
PAPER_SPREAD_N ?= 5 10 15

paper_balanced := crossing-bb three-bb
paper_noise := three-bb-noise20 three-bb-noise60 three-bb-noise60-strong
paper_unbalanced := crossing-wfr three-wfr
paper_problems := $(paper_balanced) $(paper_noise) $(paper_unbalanced)
paper_methods := random uniform auto
paper_groups := balanced noise unbalanced
paper_figures := overview phantoms $(paper_groups) $(paper_groups:%=%-convergence) spread

paper_drawing := paper/figures.py $(wildcard dpfw/plots/*.py)
paper_solver := $(addprefix dpfw/model/,problem.py penalties.py fidelities.py) \
	$(wildcard dpfw/model/operators/fourier*.py $(addprefix dpfw/solver/,*.py oracles/*.py joint/*.py paper/*.py))

paper_empty :=
paper_space := $(paper_empty) $(paper_empty)
paper_comma := ,
paper_penalty = $(word 2,$(subst -, ,$1))
paper_results = $(foreach problem,$1,$(paper_methods:%=$(PAPER_OUT)/results/$(problem).%.h5))

# Solver keys as KEY:VALUE, for problem $1. The noisy problems run as long as the clean one.
paper_keys_auto = method:auto
paper_keys_uniform = method:uniform resolution:$(PAPER_UNIFORM_N_$(call paper_penalty,$1))
paper_keys_random = method:random resolution:$(PAPER_RANDOM_N) \
	max_iterations:$(or $(PAPER_ITERATIONS_$1),$(PAPER_ITERATIONS_three-bb))
paper_keys_spread = method:random resolution:$2 \
	max_iterations:$(PAPER_SPREAD_ITERATIONS_$(call paper_penalty,$1))
paper_flags = $(addprefix --set solver.,$(subst :,=,$1))

# An empty file whose name spells the settings $2 of the target $1, so that changing them makes it stale.
paper_stamp = $(PAPER_OUT)/settings/$1/$(subst $(paper_space),+,$(strip $(subst :,-,$2)))

.PHONY: paper paper-images

paper: $(paper_figures:%=$(PAPER_OUT)/%.png) $(PAPER_OUT)/energies.md

paper-images: paper
	$(PYTHON) paper/figures.py publish docs/images $(paper_figures:%=$(PAPER_OUT)/%.png)

.PRECIOUS: $(PAPER_OUT)/settings/%
$(PAPER_OUT)/settings/%:
	@mkdir -p $(@D) && rm -f $(@D)/* && touch $@

$(paper_problems:%=$(PAPER_OUT)/data/%.h5): $(PAPER_OUT)/data/%.h5: \
		configs/%.yaml $(wildcard dpfw/simulation/*.py) | $(ENV)
	@mkdir -p $(@D)
	$(DPFW) simulate $< -o $@

# Compile every kernel first, so that no timed run pays for it.
$(PAPER_OUT)/compiled: $(paper_solver) | $(PAPER_OUT)/data/three-bb.h5 $(PAPER_OUT)/data/three-wfr.h5 $(ENV)
	for problem in three-bb three-wfr; do for method in $(paper_methods); do \
		$(DPFW) reconstruct configs/$$problem.yaml --data $(PAPER_OUT)/data/$$problem.h5 -o $@.h5 \
			--set solver.method=$$method --set solver.max_iterations=2 || exit; \
	done; done
	mv $@.h5 $@

# A result file is also its run's checkpoint, so it gets its name only when the run has ended.
define paper_run # problem, method
$(PAPER_OUT)/results/$1.$2.h5: configs/$1.yaml $(PAPER_OUT)/data/$1.h5 $(paper_solver) \
		$(call paper_stamp,$1.$2,$(call paper_keys_$2,$1)) | $(PAPER_OUT)/compiled $(ENV)
	@mkdir -p $$(@D)
	$$(DPFW) reconstruct $$< --data $(PAPER_OUT)/data/$1.h5 -o $$@.part --threads 1 \
		$(call paper_flags,$(call paper_keys_$2,$1))
	@mv $$@.part $$@
endef
$(foreach problem,$(paper_problems),$(foreach method,$(paper_methods),\
	$(eval $(call paper_run,$(problem),$(method)))))

paper_seeds = $(subst $(paper_space),$(paper_comma),$(shell seq 0 $$(($(PAPER_SEEDS) - 1))))
paper_spreads := $(foreach problem,three-bb three-wfr,$(PAPER_SPREAD_N:%=$(PAPER_OUT)/spread/$(problem).%.done))

define paper_spread # problem, N
$(PAPER_OUT)/spread/$1.$2.done: configs/$1.yaml $(PAPER_OUT)/data/$1.h5 $(paper_solver) \
		$(call paper_stamp,$1.$2,$(call paper_keys_spread,$1,$2) seeds:$(PAPER_SEEDS)) | $(PAPER_OUT)/compiled $(ENV)
	@rm -rf $$(basename $$@) && mkdir -p $$(@D)
	$$(DPFW) sweep $$< --set data=$(PAPER_OUT)/data/$1.h5 -o $$(basename $$@) --threads 1 \
		$(call paper_flags,$(call paper_keys_spread,$1,$2)) --set 'sweep={solver.seed: [$$(paper_seeds)]}'
	@touch $$@
endef
$(foreach problem,three-bb three-wfr,$(foreach n,$(PAPER_SPREAD_N),$(eval $(call paper_spread,$(problem),$n))))

$(PAPER_OUT)/phantoms.png: $(patsubst %,$(PAPER_OUT)/data/%.h5,$(paper_balanced) $(paper_unbalanced)) \
		$(paper_drawing) | $(ENV)
	$(PYTHON) paper/figures.py phantoms $@ $(filter %.h5,$^)

$(PAPER_OUT)/overview.png: $(PAPER_OUT)/results/three-wfr.auto.h5 $(paper_drawing) | $(ENV)
	$(DPFW) plot $< --label three-wfr -o $@

define paper_group # name
$(PAPER_OUT)/$1.png: $(call paper_results,$(paper_$1)) $(paper_drawing) | $(ENV)
	$$(PYTHON) paper/figures.py reconstructions $$@ $$(filter %.h5,$$^)
$(PAPER_OUT)/$1-convergence.png: $(call paper_results,$(paper_$1)) $(paper_drawing) | $(ENV)
	$$(PYTHON) paper/figures.py convergence $$@ $$(filter %.h5,$$^)
endef
$(foreach group,$(paper_groups),$(eval $(call paper_group,$(group))))

$(PAPER_OUT)/spread.png: $(paper_spreads) $(PAPER_OUT)/results/three-bb.auto.h5 $(PAPER_OUT)/results/three-wfr.auto.h5 \
		$(call paper_stamp,spread,$(PAPER_SPREAD_N)) $(paper_drawing) | $(ENV)
	$(PYTHON) paper/figures.py spread $@ $(basename $(paper_spreads)) $(filter %.h5,$^)

$(PAPER_OUT)/energies.md: $(call paper_results,$(paper_problems)) paper/figures.py | $(ENV)
	$(PYTHON) paper/figures.py table $@ $(filter %.h5,$^)
