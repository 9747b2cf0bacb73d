version: 1
program: cheap
instances: {all: {classes: {bulk: {match: [{dscp: 10}], parameters: {weight: cost}}}}}
